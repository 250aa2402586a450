// Node loads this before a program's own code. It sends every TLS connection to Salesforce through cpod,
// because `fetch`, `https` and undici ignore the proxy variables, and would send values in the clear.
"use strict";

const net = require("net");
const tls = require("tls");
const { Duplex } = require("stream");

const { host: proxyHost, port: proxyPort, guarded } = SETTINGS;
const isGuarded = new RegExp(guarded);
const MAX_HEAD_BYTES = 16384;

// The header for a client token that the proxy's URL holds.
function authorization() {
  const found = /^http:\/\/([^@/]+)@/.exec(process.env.CPOD_PROXY || "");
  if (!found) return "";
  return `Proxy-Authorization: Basic ${Buffer.from(decodeURIComponent(found[1])).toString("base64")}\r\n`;
}

// Returns a stream to `authority` over `socket`. It holds back what is written until cpod accepts the CONNECT.
function tunnel(socket, authority) {
  let head = Buffer.alloc(0);
  let isOpen = false;
  const whenOpen = (action) => (isOpen ? action() : stream.once("accepted", action));
  const stream = new Duplex({
    read: () => socket.resume(),
    write: (chunk, _encoding, done) => whenOpen(() => socket.write(chunk, done)),
    final: (done) => socket.end(() => done()),
    destroy(error, done) {
      socket.destroy();
      done(error);
    },
  });
  socket.on("data", (chunk) => {
    if (isOpen) {
      if (!stream.push(chunk)) socket.pause();
      return;
    }
    head = Buffer.concat([head, chunk]);
    if (!head.includes("\r\n\r\n") && head.length < MAX_HEAD_BYTES) return;
    const status = head.toString("latin1").split("\r\n")[0];
    isOpen = /^HTTP\/1\.[01] 200/.test(status);
    if (isOpen) stream.emit("accepted");
    else stream.destroy(new Error(`cpod refused a connection to ${authority}: ${status}`));
  });
  socket.on("end", () => stream.push(null));
  socket.on("error", (error) => stream.destroy(error));
  socket.write(`CONNECT ${authority} HTTP/1.1\r\nHost: ${authority}\r\n${authorization()}\r\n`);
  return stream;
}

const connect = tls.connect;
tls.connect = function (...given) {
  // The forms are (options) and (port, host, options), each with an optional callback.
  const options = { ...given.find((each) => each && typeof each === "object") };
  if (typeof given[0] !== "object") options.port = options.port || given[0];
  if (typeof given[1] === "string") options.host = options.host || given[1];
  const host = String(options.host || "localhost").toLowerCase();
  if (options.socket || options.path || !isGuarded.test(`${host}:${options.port}`)) {
    return connect.apply(this, given);
  }
  const socket = net.connect({ host: proxyHost, port: proxyPort, noDelay: true });
  const authority = `${net.isIPv6(host) ? `[${host}]` : host}:${options.port}`;
  const callback = given.find((each) => typeof each === "function");
  const secured = connect({ ...options, socket: tunnel(socket, authority) }, callback);
  // Pools unref an idle connection, so that it does not keep the process alive.
  secured.ref = () => (socket.ref(), secured);
  secured.unref = () => (socket.unref(), secured);
  return secured;
};
require("module").syncBuiltinESMExports();
