// A charger on ocpp-rpc in strict mode, which checks each frame against OCPP 1.6's schemas.
// `node strict_charger.js URL ID PASSWORD` dials in, and prints a line of JSON for each call and each fault.
// It takes the profiles for which the regular expression in its last line of input matches.
const { RPCClient } = require("ocpp-rpc");
const readline = require("node:readline");

const [endpoint, identity, password] = process.argv.slice(2);
const client = new RPCClient({ endpoint, identity, password, protocols: ["ocpp1.6"], strictMode: true });
const say = (row) => console.log(JSON.stringify(row));
const now = () => new Date().toISOString();
let taken = /./;
let transactionId;

const sampledValue = ["L1", "L2", "L3"].map((phase) => ({ measurand: "Current.Import", phase, value: "6" }));
const payloads = {
  BootNotification: () => ({ chargePointVendor: "ocpp-rpc", chargePointModel: "<b>strict</b>" }),
  Heartbeat: () => ({}),
  Authorize: () => ({ idTag: "card" }),
  StartTransaction: () => ({ connectorId: 1, idTag: "card", meterStart: 0, timestamp: now() }),
  StopTransaction: () => ({ transactionId: 1, meterStop: 0, timestamp: now() }),
  StatusNotification: () => ({ connectorId: 1, status: transactionId ? "Charging" : "Preparing", errorCode: "NoError" }),
  MeterValues: () => ({ connectorId: 1, transactionId, meterValue: [{ timestamp: now(), sampledValue }] }),
  DataTransfer: () => ({ vendorId: "other" }),
  DiagnosticsStatusNotification: () => ({ status: "Idle" }),
  FirmwareStatusNotification: () => ({ status: "Idle" }),
  SecurityEventNotification: () => ({ type: "StartupOfTheDevice", timestamp: now() }),
};

async function send(action) {
  const reply = await client.call(action, payloads[action]());
  transactionId ??= reply.transactionId;
  say({ answered: action });
}

client.on("strictValidationFailure", ({ method, error }) => say({ fault: `${method}: ${error.message}` }));
client.on("badMessage", ({ error }) => say({ fault: error.message }));
client.handle(({ method, params }) => {
  const profile = params.csChargingProfiles;
  const form = profile && [profile.chargingProfilePurpose, profile.chargingProfileKind, profile.stackLevel].join(" ");
  say({ called: method, params });
  if (method === "TriggerMessage") setImmediate(send, params.requestedMessage);
  if (method === "GetConfiguration") return {};
  return { status: !profile || taken.test(form) ? "Accepted" : "Rejected" };
});

client.connect().then(async () => {
  for await (const row of readline.createInterface({ input: process.stdin })) {
    if (row in payloads) await send(row);
    else taken = new RegExp(row);
    say({ done: row });
  }
  await client.close();
});
