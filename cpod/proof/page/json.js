// Reading JSON strictly, and writing it in the form that is signed.

/** A file breaks a rule of its format. The message never quotes the file. */
class FormatError extends Error {}

// Well above the nesting of any document.
const MAX_DEPTH = 32;

/** The value in some bytes of JSON. It refuses what `JSON.parse` alone would let through unseen. */
function parseJson(bytes) {
  let text;
  try {
    // `ignoreBOM` leaves a byte order mark in the text, where `JSON.parse` refuses it.
    text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    throw new FormatError("it is not UTF-8 text");
  }
  try {
    checkSpelling(text);
    return JSON.parse(text);
  } catch (error) {
    throw error instanceof SyntaxError ? new FormatError("it is not JSON") : error;
  }
}

/** Refuses repeated keys, deep nesting, and numbers such as -0, 1.0 and 1e0. The grammar is `JSON.parse`'s job. */
function checkSpelling(text) {
  const open = []; // For each enclosing object its keys so far, and null for a list.
  const tokens = /["{}[\]:]|-?[0-9][0-9.eE+-]*/g;
  let string = "";
  for (let match; (match = tokens.exec(text)); ) {
    const token = match[0];
    if (token === '"') {
      tokens.lastIndex = endOfString(text, match.index);
      string = text.slice(match.index, tokens.lastIndex);
    } else if (token === ":") {
      const keys = open.at(-1);
      const key = JSON.parse(string);
      if (!keys) throw new SyntaxError();
      if (keys.has(key)) throw new FormatError("an object has a key twice");
      keys.add(key);
    } else if (token === "{" || token === "[") {
      if (open.push(token === "{" ? new Set() : null) > MAX_DEPTH) throw new FormatError("it is nested too deeply");
    } else if (token === "}" || token === "]") {
      open.pop();
    } else if (open.length === 0) {
      throw new SyntaxError();
    } else if (!/^[0-9]+$/.test(token)) {
      throw new FormatError("a number has a sign, a fraction or an exponent");
    }
  }
}

/** The index after the closing quote of the string that opens at `start`. */
function endOfString(text, start) {
  for (let at = start + 1; at < text.length; at++) {
    if (text[at] === '"') return at + 1;
    if (text[at] === "\\") at++;
  }
  throw new SyntaxError();
}

/** The RFC 8785 form, as text. That RFC takes its strings, numbers and order of keys from JavaScript. */
function canonical(value) {
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const members = Object.keys(value)
    .sort()
    .map((key) => `${JSON.stringify(key)}:${canonical(value[key])}`);
  return `{${members.join(",")}}`;
}

/** A copy of an object that lacks some keys. */
function without(object, ...keys) {
  return Object.fromEntries(Object.entries(object).filter(([key]) => !keys.includes(key)));
}
