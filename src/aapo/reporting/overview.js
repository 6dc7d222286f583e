"use strict";
// This script draws the top of the page from overview.py's data: the held-out scores, the progress and the warnings.
// A `measure` is "pass@1", which is shown in percentage points, or "reward".

const plural = (count) => (count > 1 ? "s" : "");
const widestInterval = (arm) => arm.joint ?? arm.difference;

function formatValue(value, measure, signed) {
  const sign = signed && value > 0 ? "+" : "";
  return sign + (measure === "reward" ? value.toFixed(3) : (100 * value).toFixed(1));
}

// Return the nodes that show a score in bold, followed by its interval if that has any width.
function scoreNodes(score, measure, signed = false) {
  const format = (value) => formatValue(value, measure, signed);
  const unit = measure === "reward" || signed ? "" : "%";
  const nodes = [element("strong", "", format(score.value) + unit)];
  if (score.low < score.high) nodes.push(" ", element("span", "note", `(${format(score.low)} to ${format(score.high)})`));
  return nodes;
}

// Return "3" or "2 to 3". Seeds that a callback stopped may end at different steps.
function formatStepRange(steps) {
  return steps.length > 1 ? `${steps[0]} to ${steps.at(-1)}` : `${steps[0]}`;
}

// Return the tiles with a single arm's first and last scores.
function beforeAndAfterTiles(arm, measure) {
  const tile = (name, score) => element("div", "tile", element("div", "note", name), ...scoreNodes(score, measure));
  const lastStep = arm.last_steps.at(-1);
  const tiles = [tile(arm.first_step ? `Step ${arm.first_step}` : "Before", arm.before)];
  if (lastStep > arm.first_step) {
    tiles.push(tile(`After ${formatStepRange(arm.last_steps)} step${plural(lastStep)}`, arm.after));
  }
  return element("div", "tiles", ...tiles);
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
function differenceCell(arm, measure) {
  if (!arm.difference) return element("div", "", element("span", "note", "not yet comparable"));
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
function comparisonTable({ arms, measure }) {
  const [control, ...others] = arms;
  const compared = others.filter((arm) => arm.difference).sort((a, b) => b.difference.value - a.difference.value);
  const notCompared = others.filter((arm) => !arm.difference);
  const low = Math.min(0, ...compared.map((arm) => widestInterval(arm).low));
  const high = Math.max(0, ...compared.map((arm) => widestInterval(arm).high));
  const cell = (...children) => element("div", "", ...children);

  const heading = element(
    "div",
    "arm heading",
    cell("Arm"),
    cell(measure === "reward" ? "Difference from the control" : "Points over the control"),
    element("div", "scale", ...[low, high].map((end) => element("span", "", formatValue(end, measure, true)))),
    cell("Score"),
  );
  const rows = [control, ...compared, ...notCompared].map((arm) => {
    const details = `${arm.seeds} seed${plural(arm.seeds)}, step ${formatStepRange(arm.last_steps)}`;
    return element(
      "div",
      "arm",
      cell(element("strong", "", arm.label), " ", element("span", "note", details)),
      arm === control ? cell("control") : differenceCell(arm, measure),
      intervalBar(arm, low - 1e-9, high + 1e-9), // The scale must have a width.
      cell(...scoreNodes(arm.after, measure)),
    );
  });
  const start = scoreNodes(control.before, measure);
  const footnote = element("p", "note", "The control began at ", ...start, `. ${explainBars(compared, others.length)}`);
  return [heading, ...rows, footnote];
}

function showHeldOutScores(section) {
  for (const set of data.held_out) {
    const title = `${set.measure === "reward" ? "Reward" : "Accuracy"} on ${set.name}`;
    const note = element("span", "note", `${set.problems} held-out problems, with 95% intervals`);
    const body = set.arms.length > 1 ? comparisonTable(set) : [beforeAndAfterTiles(set.arms[0], set.measure)];
    section.append(element("h2", "", title, " ", note), ...body);
  }
  if (!data.held_out.length) {
    section.append(element("p", "note", "There is no held-out score. Set eval_dataset to see what the model learnt."));
  }
}

// Say how far training has come, unless every run has ended.
function showProgress(section, runs) {
  const running = runs.filter((run) => !run.has_ended);
  if (!running.length) return;
  const text =
    runs.length > 1
      ? `${running.length} of ${runs.length} runs have not ended.`
      : `The run is at step ${runs[0].steps} of ${runs[0].max_steps}.`;
  section.append(element("p", "", text));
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
  showHeldOutScores(section);
  showProgress(section, runs);
  showWarnings(section, runs);
}

showOverview();
