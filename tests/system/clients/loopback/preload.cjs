// Stops a Node client that goes around its proxy, before it looks up Salesforce's real address.
const dns = require("node:dns");

const lookup = dns.lookup;
dns.lookup = (host, ...rest) => {
  if (!["localhost", "127.0.0.1"].includes(host)) throw new Error(`The client went around its proxy, to ${host}`);
  return lookup(host, ...rest);
};
