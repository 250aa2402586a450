// Small helpers for lists.

const pluck = (items, key) => items.map((item) => item[key]);
const distinct = (values) => [...new Set(values)];
const isUnique = (values) => new Set(values).size === values.length;
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const isSameList = (a, b) => a.length === b.length && a.every((value, index) => value === b[index]);
const byPosition = (a, b) => a.position - b.position;

/** A sum of counts as a BigInt, since it may be above 2^53. */
const exactSum = (counts) => counts.reduce((total, count) => total + BigInt(count), 0n);

/** Orders texts by code point. JavaScript's own order is by UTF-16 unit. */
function byCodePoints(a, b) {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** `map` with an async function. It runs a batch at a time, which keeps WebCrypto busy and memory small. */
async function mapAsync(items, change) {
  const BATCH = 256;
  const results = [];
  for (let start = 0; start < items.length; start += BATCH) {
    const batch = items.slice(start, start + BATCH);
    results.push(...(await Promise.all(batch.map((item, index) => change(item, start + index)))));
  }
  return results;
}

async function filterAsync(items, test) {
  const results = await mapAsync(items, test);
  return items.filter((_, index) => results[index]);
}

async function everyAsync(items, test) {
  return (await mapAsync(items, test)).every(Boolean);
}

/** Wraps a function of one argument, so that it runs once for each. */
function memoized(compute) {
  const known = new Map();
  return (argument) => {
    if (!known.has(argument)) known.set(argument, compute(argument));
    return known.get(argument);
  };
}
