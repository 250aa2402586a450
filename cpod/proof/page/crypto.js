// SHA-256 and Ed25519, both from the browser. Hashes, keys and signatures are passed around as hex.

const UTF8 = new TextEncoder();
const HEX_BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));

function fromHex(hex) {
  const bytes = new Uint8Array(hex.length / 2);
  for (let at = 0; at < bytes.length; at++) bytes[at] = parseInt(hex.slice(2 * at, 2 * at + 2), 16);
  return bytes;
}

async function sha256(bytes) {
  const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return Array.from(digest, (byte) => HEX_BYTES[byte]).join("");
}

const hashOfText = (text) => sha256(UTF8.encode(text));
const hashOfHex = (hex) => sha256(fromHex(hex));
const signedBytes = (statement) => UTF8.encode(canonical(without(statement, "signature")));
const digestOf = memoized((statement) => sha256(signedBytes(statement)));
const importKey = memoized((key) => crypto.subtle.importKey("raw", fromHex(key), "Ed25519", false, ["verify"]));

async function isSignatureOf(bytes, signature, key) {
  try {
    return await crypto.subtle.verify("Ed25519", await importKey(key), fromHex(signature), bytes);
  } catch (error) {
    // Some browsers refuse to import a key that is no point of the curve. Such a key signed nothing.
    if (error.name === "DataError") return false;
    throw error;
  }
}

function isSignedBy(statement, key) {
  return isSignatureOf(signedBytes(statement), statement.signature, key);
}

/** Whether this browser accepts the first test vector of RFC 8032, and refuses it for another message. */
async function hasEd25519() {
  const key = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
  const signature =
    "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155" +
    "5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b";
  const accepts = (message) => isSignatureOf(UTF8.encode(message), signature, key);
  try {
    return (await accepts("")) && !(await accepts("another"));
  } catch {
    return false;
  }
}
