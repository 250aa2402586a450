// The auditor's inputs. Any change to them takes the verdict off the screen and starts again.

const TYPING_PAUSE_MS = 300;

const NO_ED25519 =
  "This browser cannot check Ed25519 signatures here. Open this file from your own disk, " +
  "in a current version of Chrome, Edge, Firefox or Safari.";

const byId = (id) => document.getElementById(id);
const files = { proof: null, trust: null, checkpoint: null, answer: null };

/** Aborted when the inputs change, which ends whatever was begun for the earlier ones. */
let attempt = new AbortController();

function beginAttempt() {
  attempt.abort();
  attempt = new AbortController();
  showNotice("working", "Checking…");
  return attempt.signal;
}

function show(view, announcement) {
  byId("result").replaceChildren(view);
  byId("announcement").textContent = announcement;
}

function showNotice(kind, text) {
  show(noticeView(kind, text), text);
}

/** The inputs as `verify` takes them. Throws an InputError if a typed one cannot be used. */
function readInputs() {
  const nonce = byId("nonce").value.trim() || null;
  if (nonce && !/^[!-~]{16,128}$/.test(nonce)) throw new InputError("A nonce has 16 to 128 ASCII characters and no spaces.");
  if (!nonce !== !files.answer) throw new InputError("An answer and its nonce go together. Give both, or neither.");
  const records = (byId("records").value.match(/\S+/g) ?? []).map((text, index) => {
    const parts = /^([0-9A-Za-z]{15,18}):([0-9a-f]{32})$/.exec(text);
    if (!parts) throw new InputError(`Record ${index + 1} is not a record id, a colon and its salt from \`cpod erase\`.`);
    return { id: parts[1], salt: parts[2] };
  });
  return { ...files, nonce, records };
}

/** Runs the script `verifier` in a worker of its own, and resolves to its reply. An abort ends the worker. */
function askWorker(inputs, signal) {
  const source = [byId("verifier").textContent, "onmessage = async ({ data }) => postMessage(await replyTo(data));"];
  const url = URL.createObjectURL(new Blob(source, { type: "text/javascript" }));
  return new Promise((resolve) => {
    const worker = new Worker(url);
    const finish = (reply) => {
      worker.terminate();
      resolve(reply);
    };
    worker.onmessage = ({ data }) => finish(data);
    worker.onerror = () => finish(null);
    signal.addEventListener("abort", () => finish(null));
    worker.postMessage(inputs);
  })
    .catch(() => null)
    .finally(() => URL.revokeObjectURL(url));
}

async function update() {
  const signal = beginAttempt();
  for (const [kind, file] of Object.entries(files)) {
    const slot = byId(kind).closest(".slot");
    slot.classList.toggle("filled", file !== null);
    slot.querySelector(".file-name").textContent = file ? undisguised(file.name) : "";
  }
  const missing = [!files.proof && "the proof", !files.trust && "the trust file"].filter(Boolean);
  if (missing.length > 0) return showNotice("waiting", `The verdict appears here once you add ${missing.join(" and ")}.`);
  let inputs;
  try {
    inputs = readInputs();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return showNotice("problem", error.message);
  }
  const reply = await askWorker(inputs, signal);
  if (signal.aborted) return;
  if (reply?.verdict) show(verdictView(reply.verdict, inputs), STATUSES[reply.verdict.colour]);
  else showNotice("problem", reply?.problem ?? "This browser could not run the checks. Try another, or `cpod verify`.");
}

function updateAfterTyping() {
  const signal = beginAttempt();
  setTimeout(() => signal.aborted || update(), TYPING_PAUSE_MS);
}

function setFile(kind, file) {
  files[kind] = file;
  if (kind === "checkpoint" || kind === "answer") byId("more").open = true;
}

/** Which input a dropped file seems meant for, or null. The file is read strictly later. */
async function kindOfFile(file) {
  if (file.size > DOCUMENTS.trust.maxBytes) return "proof";
  const text = await file.text().catch(() => "");
  const type = /"type"\s*:\s*"cpod\/(proof|trust|witnessed|answer)\//.exec(text)?.[1] ?? null;
  return type === "witnessed" ? "checkpoint" : type;
}

/** One file that is dropped on an input goes there. Otherwise each goes where its contents say. */
async function takeDrop(dropped, target) {
  const signal = beginAttempt();
  const aimedAt = dropped.length === 1 && target.closest?.(".slot")?.querySelector("input").id;
  const kinds = aimedAt ? [aimedAt] : await mapAsync(dropped, kindOfFile);
  if (signal.aborted) return;
  if (kinds.includes(null) || !isUnique(kinds)) {
    return showNotice("problem", "Nothing was taken. Drop only cpod's JSON files, one of each kind, such as proof.json and the trust file.");
  }
  kinds.forEach((kind, index) => setFile(kind, dropped[index]));
  update();
}

function listen() {
  for (const kind of Object.keys(files)) {
    const input = byId(kind);
    input.addEventListener("change", () => {
      if (input.files.length === 0) return;
      setFile(kind, input.files[0]);
      // Otherwise choosing the same file again, after it has changed on disk, would go unnoticed.
      input.value = "";
      update();
    });
    input.closest(".slot").querySelector("button").addEventListener("click", () => {
      setFile(kind, null);
      input.focus();
      update();
    });
  }
  byId("nonce").addEventListener("input", updateAfterTyping);
  byId("records").addEventListener("input", updateAfterTyping);

  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  document.addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    document.body.classList.add("dragging");
  });
  document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
  document.addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    document.body.classList.remove("dragging");
    takeDrop([...event.dataTransfer.files], event.target);
  });
}

hasEd25519().then((isAble) => {
  if (!isAble) return showNotice("problem", NO_ED25519);
  listen();
  byId("form").disabled = false;
  update();
});
