# Prometheus alert rules for the dashboard's /metrics. Name this file under rule_files.
groups:
  - name: evengrid
    rules:
      - alert: EvengridNotScraped
        expr: max_over_time(evengrid_plant_up[7d]) unless evengrid_plant_up or absent(evengrid_plant_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.grid \"evengrid\" }}: /metrics does not answer, so no other alert can fire"
      - alert: EvengridSilent
        expr: evengrid_plant_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: nothing is heard of the grid; look at its broker and its plant"
      - alert: EvengridOutsideLimits
        expr: evengrid_violations{kind=~"dark|overload|voltage|mains_limit|frequency"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: outside its limits ({{ $labels.kind }}), and control has not ended that"
      - alert: EvengridOftenOutsideLimits
        expr: increase(evengrid_violation_seconds_total[15m]) > 90 or increase(evengrid_overloaded_seconds_total[15m]) > 90 unless on (grid) evengrid_violations
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: outside its limits ({{ or $labels.kind \"overload\" }}) for over a tenth of the last 15 minutes"
      - alert: EvengridNoReading
        expr: evengrid_violations{kind="unread"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: meters or devices give no reading, so part of the site may be unguarded"
      - alert: EvengridDeviceTrouble
        expr: evengrid_violations{kind="trouble"} > 0 or evengrid_devices_stuck > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: a device does not follow what is written, or readings are implausible"
      - alert: EvengridAgentOffline
        expr: evengrid_agents - evengrid_agents_online > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.grid }}: {{ $value }} of its agents are offline"
      - alert: EvengridLoop
        expr: evengrid_loop_found == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.grid }}: its lines form a loop, and the agents hold still"
