// From an auditor's files to a verdict. The page runs this in a worker, and so stays responsive.

/** One of the auditor's own files cannot be used, so there is no verdict on the proof. */
class InputError extends Error {}

/**
 * The verdict on {proof, trust, checkpoint, answer, nonce, records}, of which the first four are Files or null.
 * It has `colour` and `checks`, and unless it is red, `summary` and `limits`. A check's `passed` is null if this page
 * cannot make it. The colour is then "grey", unless another check fails.
 */
async function verify(inputs) {
  const trust = await readInput(inputs.trust, "trust", "cpod trust");
  const saved = (await readInput(inputs.checkpoint, "checkpoint", "cpod checkpoint"))?.checkpoint;
  const answer = await readInput(inputs.answer, "answer", "cpod challenge");
  const commitments = new Map(await mapAsync(inputs.records, async (each) => [await commitmentTo(each), each.id]));

  const format = {
    name: "format",
    claim: "The file is a proof of version 1 or 2, with nothing added, missing or repeated.",
  };
  let proof;
  try {
    proof = await Proof.from(await readDocument(inputs.proof, "proof"));
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    const problem = `This is not a file from \`cpod proof\`: ${error.message}.`;
    return { colour: "red", checks: [{ ...format, passed: false, problem }] };
  }

  const given = { proof, trust, saved, answer, nonce: inputs.nonce, commitments };
  const checks = [{ ...format, passed: true, problem: null }];
  for (const check of CHECKS) {
    if (check.applies && !check.applies(given)) continue;
    checks.push(await outcomeOf(check, given));
    if (check.name === "signature" && !checks.at(-1).passed) break;
  }
  if (checks.some(({ passed }) => passed === false)) return { colour: "red", checks };

  const codes = limitCodes(proof);
  const summary = summarize(proof, codes);
  const sentences = proof.version === 1 ? SENTENCES.limitsOfVersion1 : SENTENCES.limits;
  const colour = summary.concerns.length > 0 ? "amber" : "green";
  return {
    colour: checks.every(({ passed }) => passed) ? colour : "grey",
    checks,
    summary,
    limits: codes.map((code) => ({ code, text: sentences[code] })),
    deploymentKey: trust.deployment_key,
  };
}

async function readInput(file, kind, command) {
  try {
    return file && (await readDocument(file, kind));
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    throw new InputError(`The ${kind} file is not a file from \`${command}\`: ${error.message}.`);
  }
}

async function outcomeOf({ name, claim, run }, given) {
  const check = { name, claim: typeof claim === "function" ? claim(given) : claim };
  if (!run) return { ...check, passed: null, problem: "This page cannot check that. `cpod verify` does." };
  try {
    await run(given);
    return { ...check, passed: true, problem: null };
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return { ...check, passed: false, problem: error.message };
  }
}

/** The worker's answer to the page: {verdict}, or {problem} if there is none. */
async function replyTo(inputs) {
  try {
    if (!(await hasEd25519())) return { problem: "This browser cannot check Ed25519 signatures here." };
    return { verdict: await verify(inputs) };
  } catch (error) {
    if (error instanceof InputError) return { problem: error.message };
    if (error.name === "NotReadableError" || error.name === "NotFoundError") {
      return { problem: "A file cannot be read. If it was changed or moved, choose it again." };
    }
    return { problem: `The checks stopped with an error (${error.name}). Use \`cpod verify\` for this proof.` };
  }
}
