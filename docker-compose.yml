# Written by `evengrid deploy`. Start it with `docker compose up`.
# If port 1883 is taken, as by a system's Mosquitto, `EVENGRID_PORT=0 docker compose up` takes any free one.
# EVENGRID_DASHBOARD_PORT moves the dashboard; EVENGRID_CONTROLLER picks another law.
# EVENGRID_VERBOSE=1 makes the agents log each change of beta and phi.
services:
  provision:
    build:
      context: .
      args: {FOLDERS: broker plant operator bus-r1 bus-r2 bus-r3 bus-r4 bus-r5 bus-r6 bus-r7 bus-r8 bus-r9 bus-r10
          bus-r11 bus-r12 bus-r13 bus-r14 bus-r15 bus-r16 bus-r17 bus-r18 bus-r19}
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: build
    command: [provision, cigre-microgrid, --into, /provision]
    environment: {EVENGRID_CONTROLLER: '${EVENGRID_CONTROLLER:-}'}
    volumes: ['broker:/provision/broker', 'plant:/provision/plant', 'operator:/provision/operator', 'bus-r1:/provision/bus-r1',
      'bus-r2:/provision/bus-r2', 'bus-r3:/provision/bus-r3', 'bus-r4:/provision/bus-r4', 'bus-r5:/provision/bus-r5',
      'bus-r6:/provision/bus-r6', 'bus-r7:/provision/bus-r7', 'bus-r8:/provision/bus-r8', 'bus-r9:/provision/bus-r9',
      'bus-r10:/provision/bus-r10', 'bus-r11:/provision/bus-r11', 'bus-r12:/provision/bus-r12', 'bus-r13:/provision/bus-r13',
      'bus-r14:/provision/bus-r14', 'bus-r15:/provision/bus-r15', 'bus-r16:/provision/bus-r16', 'bus-r17:/provision/bus-r17',
      'bus-r18:/provision/bus-r18', 'bus-r19:/provision/bus-r19']
    user: 1883:1883
    cap_drop: &cap_drop-1 [ALL]
    security_opt: &security_opt-2 ['no-new-privileges:true']
    network_mode: none
  broker:
    image: eclipse-mosquitto:2.0
    command: [/usr/sbin/mosquitto, -c, /run/evengrid/mosquitto.conf]
    volumes: ['broker:/run/evengrid:ro']
    ports: ['127.0.0.1:${EVENGRID_PORT:-1883}:1883']
    labels: &labels-3 {evengrid.grid: cigre-microgrid, evengrid.users: '${USER:-} ${SUDO_USER:-}'}
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks:
      grid: {}
      operators:
        aliases: [broker-for-operators]
    depends_on:
      provision: {condition: service_completed_successfully}
    healthcheck: {test: mosquitto_sub -h 127.0.0.1 -t 'evengrid/#' -E -W 4, interval: 5s, timeout: 5s, retries: 6,
      start_period: 60s}
  plant:
    command: [plant, /run/evengrid/grid.json, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['plant:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: &networks-6 [grid]
    depends_on: &depends_on-4
      broker: {condition: service_healthy}
    healthcheck: &healthcheck-5 {test: find /tmp/healthy -newermt '-30 seconds' | grep -q ., interval: 5s, timeout: 5s,
      retries: 6, start_period: 60s}
    labels: *labels-3
  dashboard:
    command: [dashboard, /run/evengrid/grid.json, --broker, 'mqtt://broker-for-operators', --health-file, /tmp/healthy,
      --listen, 0.0.0.0, --port, '${EVENGRID_DASHBOARD_PORT:-8050}', --published-on-loopback]
    volumes: ['operator:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: [operators]
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    ports: ['127.0.0.1:${EVENGRID_DASHBOARD_PORT:-8050}:${EVENGRID_DASHBOARD_PORT:-8050}']
  bus-r1:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r1:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: &environment-7 {EVENGRID_VERBOSE: '${EVENGRID_VERBOSE:-}'}
  bus-r2:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r2:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r3:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r3:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r4:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r4:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r5:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r5:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r6:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r6:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r7:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r7:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r8:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r8:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r9:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r9:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r10:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r10:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r11:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r11:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r12:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r12:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r13:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r13:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r14:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r14:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r15:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r15:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r16:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r16:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r17:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r17:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r18:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r18:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
  bus-r19:
    command: [agent, /run/evengrid, --broker, 'mqtts://broker:8883', --health-file, /tmp/healthy]
    volumes: ['bus-r19:/run/evengrid:ro']
    image: evengrid-cigre-microgrid-85ba9f4f
    pull_policy: never
    user: 1883:1883
    cap_drop: *cap_drop-1
    security_opt: *security_opt-2
    restart: unless-stopped
    networks: *networks-6
    depends_on: *depends_on-4
    healthcheck: *healthcheck-5
    environment: *environment-7
networks:
  grid: {internal: true}
  operators: {}
volumes:
  broker: {}
  plant: {}
  operator: {}
  bus-r1: {}
  bus-r2: {}
  bus-r3: {}
  bus-r4: {}
  bus-r5: {}
  bus-r6: {}
  bus-r7: {}
  bus-r8: {}
  bus-r9: {}
  bus-r10: {}
  bus-r11: {}
  bus-r12: {}
  bus-r13: {}
  bus-r14: {}
  bus-r15: {}
  bus-r16: {}
  bus-r17: {}
  bus-r18: {}
  bus-r19: {}
