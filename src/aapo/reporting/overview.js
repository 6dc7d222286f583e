"use strict";
// This script draws the top of the page from overview.py's data: the held-out scores, the progress and the warnings.
// A `measure` is "pass@1", which is shown in percentage points, or "reward" or one of its parts, "rewards/NAME".

const plural = (count) => (count > 1 ? "s" : "");
const isAccuracy = (measure) => measure === "pass@1";
const widestInterval = (arm) => arm.joint ?? arm.difference;

function formatValue(value, measure, signed) {
  const sign = signed && value > 0 ? "+" : "";
  return sign + (isAccuracy(measure) ? (100 * value).toFixed(1) : value.toFixed(3));
}

// Return the nodes that show a score in bold, followed by its interval if that has any width.
function scoreNodes(score, measure, signed = false) {
  const format = (value) => formatValue(value, measure, signed);
  const unit = isAccuracy(measure) && !signed ? "%" : "";
  const nodes = [element("strong", "", format(score.value) + unit)];
  const interval = element("span", "note", `(${format(score.low)} to ${format(score.high)})`);
  if (score.low < score.high) nodes.push(" ", interval);
  return nodes;
}

// Return "3" or "2 to 3". Seeds that a callback stopped may end at different steps.
function formatStepRange(steps) {
  return steps.length > 1 ? `${steps[0]} to ${steps.at(-1)}` : `${steps[0]}`;
}

// Return an element with a difference and its interval, coloured if that excludes 0. It is empty if there is none.
function differenceNode(tag, difference, measure) {
  if (!difference) return element(tag, "");
  return element(tag, intervalClass(difference), ...scoreNodes(difference, measure, true));
}

const hasLaterScore = (arm) => arm.last_steps.at(-1) > arm.first_step;
const beforeHeading = (arm) => (arm.first_step ? `Step ${arm.first_step}` : "Before");
const afterHeading = (arm) => `After ${formatStepRange(arm.last_steps)} step${plural(arm.last_steps.at(-1))}`;

// Return the tiles with a single arm's first and last scores in the main measure, and their paired difference.
function beforeAndAfterTiles({ name, arms: [arm] }) {
  const tile = (heading, score) => element("div", "tile", element("div", "note", heading), ...scoreNodes(score, name));
  const tiles = [tile(beforeHeading(arm), arm.before)];
  if (hasLaterScore(arm)) tiles.push(tile(afterHeading(arm), arm.after));
  if (arm.change) {
    const heading = element("div", "note", `Change${isAccuracy(name) ? " in points" : ""}, paired by problem`);
    tiles.push(element("div", "change", heading, differenceNode("div", arm.change, name)));
  }
  return element("div", "tiles", ...tiles);
}

// Return a table of figures. A column that is empty in every row is left out.
function figuresTable(headings, rows) {
  const isFilled = (_, column) => rows.some((cells) => cells[column].textContent);
  const lines = [headings.map((heading) => element("th", "", heading)), ...rows];
  return element("table", "figures", ...lines.map((cells) => element("tr", "", ...cells.filter(isFilled))));
}

const scoreCell = (score, measure) => element("td", "", ...(score ? scoreNodes(score, measure) : []));

// Return what is shown of a set that one arm has scored: tiles for its main measure, and a table of the others.
function singleArmScores([main, ...others]) {
  const [arm] = main.arms;
  const rows = others.map(({ name, label, arms: [scores] }) => [
    element("td", "", label),
    scoreCell(scores.first_step === arm.first_step && scores.before, name),
    scoreCell(scores.last_steps.at(-1) > arm.first_step && scores.after, name),
    differenceNode("td", scores.change, name),
  ]);
  const table = figuresTable(["", beforeHeading(arm), afterHeading(arm), "Change"], rows);
  return [beforeAndAfterTiles(main), ...(rows.length ? [table] : [])];
}

// Return the class that colours an interval: "better" or "worse" if it has a width and excludes 0, and otherwise none.
function intervalClass({ low, high }) {
  if (low === high) return "";
  if (low > 0) return "better";
  return high < 0 ? "worse" : "";
}

// Draw an arm's difference from the control and its intervals, on a scale from `low` to `high`.
function intervalBar(arm, low, high) {
  const mark = (className, from, to) => {
    const node = element("span", className);
    node.style.left = `${(100 * (from - low)) / (high - low)}%`;
    if (to !== undefined) node.style.width = `${(100 * (to - from)) / (high - low)}%`;
    return node;
  };
  const { difference } = arm;
  if (!difference) return element("div", "bar", mark("zero", 0));
  const widest = widestInterval(arm);
  return element(
    "div",
    `bar ${intervalClass(widest)}`,
    mark("zero", 0),
    mark("joint", widest.low, widest.high),
    mark("single", difference.low, difference.high),
    mark("dot", difference.value),
  );
}

// Return the cell that gives an arm's difference from the control in figures.
function differenceCell(arm, measure, hasControl) {
  if (!arm.difference) {
    return element("div", "", element("span", "note", hasControl ? "not yet comparable" : "the control has none"));
  }
  const cell = element("div", "", ...scoreNodes(arm.difference, measure, true));
  if (arm.compared_at) cell.append(element("div", "note", `both at step ${arm.compared_at}`));
  return cell;
}

// Return the sentences that explain those kinds of bar that the table has.
function explainBars(comparedArms, comparisons) {
  const pairedCount = comparedArms.filter((arm) => arm.joint).length;
  const sentences = [];
  if (pairedCount) sentences.push("Thick bars are 95% intervals, paired by seed.");
  if (pairedCount && comparisons > 1) sentences.push(`Thin bars are corrected for making ${comparisons} comparisons.`);
  if (pairedCount < comparedArms.length) {
    sentences.push(
      "An arm that shares fewer than two seeds with the control has an unpaired interval.",
      "With a single seed, that leaves out the variation between seeds.",
    );
  }
  if (comparedArms.length) sentences.push("A bar is coloured if all of it lies on one side of the control.");
  return sentences.join(" ");
}

// Return the rows of the table that compares each arm with the control, best arm first.
function comparisonTable({ arms, name: measure }) {
  const control = arms.find((arm) => arm.is_control); // It is missing if the control's reward lacks this part.
  const others = arms.filter((arm) => arm !== control);
  const compared = others.filter((arm) => arm.difference).sort((a, b) => b.difference.value - a.difference.value);
  const notCompared = others.filter((arm) => !arm.difference);
  const low = Math.min(0, ...compared.map((arm) => widestInterval(arm).low));
  const high = Math.max(0, ...compared.map((arm) => widestInterval(arm).high));
  const cell = (...children) => element("div", "", ...children);

  const heading = element(
    "div",
    "arm heading",
    cell("Arm"),
    cell(isAccuracy(measure) ? "Points over the control" : "Difference from the control"),
    element("div", "scale", ...[low, high].map((end) => element("span", "", formatValue(end, measure, true)))),
    cell("Score"),
    cell("Change from the start"),
  );
  const rows = [control, ...compared, ...notCompared].filter(Boolean).map((arm) => {
    const details = `${arm.seeds} seed${plural(arm.seeds)}, step ${formatStepRange(arm.last_steps)}`;
    return element(
      "div",
      "arm",
      cell(element("strong", "", arm.label), " ", element("span", "note", details)),
      arm === control ? cell("control") : differenceCell(arm, measure, Boolean(control)),
      intervalBar(arm, low - 1e-9, high + 1e-9), // The scale must have a width.
      cell(...scoreNodes(arm.after, measure)),
      differenceNode("div", arm.change, measure),
    );
  });
  const start = control ? ["The control began at ", ...scoreNodes(control.before, measure), ". "] : [];
  return [heading, ...rows, element("p", "note", ...start, explainBars(compared, others.length))];
}

const TITLES = { "pass@1": "Accuracy", reward: "Reward" };
const setTitle = (set, { name, label }) => `${TITLES[name] ?? label} on ${set.name}`;

// Return the table of arms for a set's main measure, and buttons that switch it and the `title` to another measure.
function severalArmScores(set, title) {
  const table = element("div", "");
  const buttons = set.measures.map(({ label }) => element("button", "", label));
  const select = (selected) => {
    title.textContent = setTitle(set, set.measures[selected]);
    table.replaceChildren(...comparisonTable(set.measures[selected]));
    for (const [index, button] of buttons.entries()) button.ariaPressed = String(index === selected);
  };
  for (const [index, button] of buttons.entries()) button.addEventListener("click", () => select(index));
  select(0);
  return [...(buttons.length > 1 ? [element("div", "legend measures", ...buttons)] : []), table];
}

function showHeldOutScores(section) {
  for (const set of data.held_out) {
    const title = element("span", "", setTitle(set, set.measures[0]));
    const note = element("span", "note", `${set.problems} held-out problem${plural(set.problems)}, with 95% intervals`);
    const labels = new Set(set.measures.flatMap(({ arms }) => arms.map((arm) => arm.label)));
    const body = labels.size > 1 ? severalArmScores(set, title) : singleArmScores(set.measures);
    section.append(element("h2", "", title, " ", note), ...body);
    if (set.caution) section.append(element("p", "note", set.caution));
  }
  if (!data.held_out.length) {
    section.append(element("p", "note", "There is no held-out score. Set eval_dataset to see what the model learnt."));
  }
}

// Say where training stood when the page was written, unless every run had ended.
function showProgress(section, runs) {
  const unfinished = runs.filter((run) => run.state !== "finished");
  if (!unfinished.length) return;
  const running = unfinished.filter((run) => run.state === "running").length;
  const [{ state, steps, max_steps }] = unfinished;
  const verb = { running: "is under way", stopped: "is stopped", failed: "has failed" }[state];
  const text =
    runs.length > 1
      ? `${unfinished.length} of ${runs.length} runs have not ended, with ${running || "none"} under way.`
      : `The run ${verb}, at step ${steps} of ${max_steps}.`;
  const hint = running ? " A run rewrites the report in its own folder as it goes; reload that for newer figures." : "";
  section.append(element("div", "state", `${text} `, element("span", "note", `As of ${data.written}.${hint}`)));
}

// Say what each resume was allowed to change and, for a single run, which checkpoints are the best and the final one.
function showFacts(section, runs) {
  const facts = runs.flatMap(({ path, changes, checkpoints }) =>
    runs.length > 1 ? changes.map((change) => `${path}: ${change}`) : [checkpoints.join(" "), ...changes],
  );
  section.append(...facts.filter(Boolean).map((fact) => element("p", "fact", fact)));
}

// Show a table for each benchmark of each evaluation, with the paired differences from any baseline.
function showEvaluations(section) {
  for (const { model, baseline, benchmarks } of data.evaluations) {
    const against = baseline ? `against ${baseline}, paired by problem, ` : "";
    const note = element("span", "note", `${against}with 95% intervals`);
    section.append(element("h2", "", `Evaluation of ${model} `, note));
    const rows = benchmarks.flatMap(({ name, measures }) =>
      measures.map((measure) => [
        element("td", "", `${name}: ${measure.label}`),
        scoreCell(measure.score, measure.name),
        scoreCell(measure.baseline, measure.name),
        differenceNode("td", measure.difference, measure.name),
      ]),
    );
    section.append(figuresTable(["", "Score", "Baseline", "Difference"], rows));
  }
}

function showWarnings(section, runs) {
  for (const { text, where } of data.warnings) {
    const warning = element("div", "concern", text);
    if (where.length) {
      const note = `Runs with this warning: ${where.join(", ")}. Its figures come from the first of them.`;
      warning.append(element("div", "note", note));
    }
    section.append(warning);
  }
  if (!data.warnings.length && runs.some((run) => run.steps)) section.append(element("p", "note", "No warnings."));
}

function showOverview() {
  const section = find("#outcome");
  const runs = data.arms.flatMap((arm) => arm.runs);
  section.hidden = !runs.length;
  showProgress(section, runs);
  showHeldOutScores(section);
  showFacts(section, runs);
  showWarnings(section, runs);
}

showOverview();
showEvaluations(find("#evaluations"));
