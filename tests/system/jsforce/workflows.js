// Runs one workflow of an unmodified jsforce: node workflows.js NAME LOGIN_URL
// Every protected value holds "Marigold", which the test then looks for upstream.
const assert = require("node:assert/strict");
const jsforce = require("jsforce");

const [workflow, loginUrl] = process.argv.slice(2);
const oauth2 = { loginUrl, clientId: "sandbox-client", clientSecret: "sandbox-secret" };

async function logIn(options = {}) {
  const connection = new jsforce.Connection({ loginUrl, ...options });
  await connection.login("admin@sandbox.example", "sandbox-password");
  assert.equal(connection.instanceUrl, loginUrl);
  return connection;
}

const people = (title, count) =>
  Array.from({ length: count }, (_, n) => ({
    LastName: `Marigold, "${n}" é`,
    Email: `marigold.${title}${n}@example.com`,
    Title: title,
  }));
const select = (title) => `SELECT LastName, Email, Title FROM Contact WHERE Title = '${title}' ORDER BY Id`;
const fieldsOf = (records) => records.map(({ LastName, Email, Title }) => ({ LastName, Email, Title }));
const collect = (stream) =>
  new Promise((resolve, reject) => {
    const records = [];
    stream.on("record", (record) => records.push(record)).on("error", reject).on("end", () => resolve(records));
  });

const workflows = {
  async oauth() {
    const connection = await logIn({ oauth2 });
    assert.equal((await connection.query(select("nobody"))).totalSize, 0);
    await connection.logout();
    const app = new jsforce.Connection({ oauth2 });
    await app.authorize({ grant_type: "client_credentials" });
    assert.equal(app.instanceUrl, loginUrl);
  },

  async crud() {
    const contacts = (await logIn()).sobject("Contact");
    const [person] = people("crud", 1);
    const { id } = await contacts.create(person);
    await contacts.update({ Id: id, LastName: "Marigold II" });
    assert.deepEqual(fieldsOf([await contacts.retrieve(id)]), [{ ...person, LastName: "Marigold II" }]);
    await contacts.destroy(id);
    await assert.rejects(contacts.retrieve(id), { errorCode: /NOT_FOUND|ENTITY_IS_DELETED/ });
  },

  async query() {
    const connection = await logIn();
    const all = people("query", 250);
    await connection.sobject("Contact").create(all, { allowRecursive: true });
    const headers = { "Sforce-Query-Options": "batchSize=200" };
    const first = await connection.query(select("query"), { headers });
    assert.equal(first.done, false);
    const second = await connection.queryMore(first.nextRecordsUrl);
    assert.deepEqual(fieldsOf([...first.records, ...second.records]), all);
    const found = await connection.sobject("Contact").find({ Email: all[7].Email.toUpperCase() });
    assert.deepEqual(fieldsOf(found), [all[7]]);
  },

  async bulk1() {
    const connection = await logIn();
    connection.bulk.pollInterval = 20;
    const all = people("bulk1", 5);
    const results = await connection.bulk.load("Contact", "insert", all);
    assert.deepEqual(results.map((result) => result.success), all.map(() => true));
    assert.deepEqual(fieldsOf(await collect(await connection.bulk.query(select("bulk1")))), all);
  },

  async bulk2() {
    const connection = await logIn();
    connection.bulk2.pollInterval = 20;
    const input = people("bulk2", 5);
    const results = await connection.bulk2.loadAndWaitForResults({ object: "Contact", operation: "insert", input });
    const saved = results.successfulResults.sort((a, b) => a.Email.localeCompare(b.Email));
    assert.deepEqual(fieldsOf(saved), input);
    assert.deepEqual(fieldsOf(await collect(await connection.bulk2.query(select("bulk2")))), input);
  },

  async soap() {
    const connection = await logIn();
    const [person] = people("soap", 1);
    const [{ id }] = await connection.soap.create([{ type: "Contact", ...person }]);
    const [updated] = await connection.soap.update([{ type: "Contact", Id: id, LastName: "Marigold <&>" }]);
    assert.equal(updated.success, true);
    const { records } = await connection.query(select("soap"));
    assert.deepEqual(fieldsOf(records), [{ ...person, LastName: "Marigold <&>" }]);
    const [deleted] = await connection.soap.delete([id]);
    assert.equal(deleted.success, true);
    await connection.logout();
  },

  async streaming() {
    const connection = await logIn();
    const [person] = people("streaming", 1);
    let deliver;
    const event = new Promise((resolve) => (deliver = resolve));
    await connection.streaming.subscribe("/data/ContactChangeEvent", deliver);
    await connection.sobject("Contact").create(person);
    assert.deepEqual(fieldsOf([(await event).payload]), [person]);
  },
};

workflows[workflow]().then(
  () => process.stdout.write("done", () => process.exit(0)),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
