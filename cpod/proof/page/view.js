// Showing a verdict. Every string reaches the page as a text node, never as markup.

const STATUSES = {
  green: "VALID",
  amber: "VALID, WITH CONCERNS",
  red: "NOT VALID",
  grey: "NOT FULLY CHECKED",
};

const UNCHECKED_TIMESTAMP =
  "This proof has a timestamp, which this page cannot check. Every other check passed. " +
  "What follows holds only if `cpod verify` accepts the timestamp too.";

const NAMES_SHOWN = 8;
const RANKS = [false, null, true];

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter(Boolean));
  return made;
}

/** One of the page's own sentences, with the parts in backticks set as code. */
function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part));
}

function quotedName(name) {
  return element("span", "name", '"', element("bdi", "", undisguised(name)), '"');
}

function lineItem({ text, names }) {
  const shown = names.slice(0, NAMES_SHOWN).flatMap((name, index) => [index ? ", " : " ", quotedName(name)]);
  const more = names.length > NAMES_SHOWN && ` and ${withCommas(names.length - NAMES_SHOWN)} more`;
  return element("li", "", element("p", "line", text, ...shown, more));
}

function section(className, heading, ...content) {
  return element("section", className, element("h3", "", heading), ...content);
}

function linesSection(className, heading, lines) {
  return lines.length > 0 && section(className, heading, element("ul", "", ...lines.map(lineItem)));
}

function checkItem({ name, claim, passed, problem }) {
  const [className, word] = passed ? ["passed", "Passed"] : passed === null ? ["unchecked", "Not checked"] : ["failed", "Failed"];
  return element(
    "li",
    className,
    element("span", "outcome", word),
    element("span", "claim", claim, problem && element("strong", "", ...prose(problem))),
    element("code", "check-name", name),
  );
}

function banner({ colour, checks, summary }) {
  const status = element("h2", "status", STATUSES[colour]);
  if (colour === "red") {
    const problems = checks.filter(({ passed }) => passed === false).map(({ problem }) => prose(problem));
    const list = element("ul", "", ...problems.map((problem) => element("li", "", ...problem)));
    return element("div", "banner", status, element("p", "headline", "Do not rely on this proof."), list);
  }
  return element(
    "div",
    "banner",
    status,
    colour === "grey" && element("p", "caveat", ...prose(UNCHECKED_TIMESTAMP)),
    element("p", "headline", summary.headline.text),
    element("p", "meaning", pluck(summary.meaning, "text").join(" ")),
  );
}

/** What the verdict was reached from, so that a printed one can be told from another. */
function inputsSection(inputs, verdict) {
  const file = (chosen) => chosen && element("bdi", "", undisguised(chosen.name));
  const code = (text) => text && element("code", "", text);
  const rows = [
    ["Proof", file(inputs.proof)],
    ["Trust file", file(inputs.trust)],
    ["Pinned deployment key", code(verdict.deploymentKey)],
    ["Checkpoint", file(inputs.checkpoint)],
    ["Answer", file(inputs.answer)],
    ["Nonce", code(inputs.nonce)],
    ["Records", code(pluck(inputs.records, "id").join(", "))],
  ];
  const cells = rows
    .filter(([, value]) => value)
    .flatMap(([label, value]) => [element("dt", "", label), element("dd", "", value)]);
  return section("inputs", "What was checked", element("dl", "", ...cells));
}

function verdictView(verdict, inputs) {
  const { colour, summary, limits } = verdict;
  // What failed or was not checked comes first.
  const checks = [...verdict.checks].sort((a, b) => RANKS.indexOf(a.passed) - RANKS.indexOf(b.passed));
  return element(
    "article",
    `verdict ${colour}`,
    banner(verdict),
    summary && linesSection("concerns", "Concerns", summary.concerns),
    summary &&
      element(
        "div",
        "parts",
        linesSection("signed", "What the key stores signed", summary.signed),
        linesSection("stated", "What only the operator states", summary.stated),
      ),
    section("checks", "Checks", element("ul", "", ...checks.map(checkItem))),
    limits &&
      section("limits", "What this does not show", element("ul", "", ...limits.map(({ text }) => element("li", "", text)))),
    inputsSection(inputs, verdict),
  );
}

/** What stands in a verdict's place. `kind` is "waiting", "working" or "problem". */
function noticeView(kind, text) {
  return element("p", `notice ${kind}`, ...prose(text));
}
