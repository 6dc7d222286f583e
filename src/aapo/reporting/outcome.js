"use strict";
// The top of the page: what happened.

function written(value, measure, signed) {
  return (signed && value > 0 ? "+" : "") + (measure === "reward" ? value.toFixed(3) : (100 * value).toFixed(1));
}

function figures(score, measure, signed = false) {
  const text = (value) => written(value, measure, signed);
  const value = element("strong", "", text(score.value) + (measure === "reward" || signed ? "" : "%"));
  return score.low < score.high ? [value, " ", element("span", "note", `(${text(score.low)} to ${text(score.high)})`)] : [value];
}

// Seeds that a callback stopped may end at different steps.
function stepRange(steps) {
  return steps.length > 1 ? `${steps[0]} to ${steps.at(-1)}` : `${steps[0]}`;
}

function beforeAndAfter({ first_step: first, last_steps: lasts, before, after }, measure) {
  const tile = (name, score) => element("div", "tile", element("div", "note", name), ...figures(score, measure));
  const tiles = [tile(first ? `Step ${first}` : "Before", before)];
  if (lasts.at(-1) > first) tiles.push(tile(`After ${stepRange(lasts)} step${lasts.at(-1) > 1 ? "s" : ""}`, after));
  return element("div", "tiles", ...tiles);
}

function intervalBar({ difference, joint }, low, high) {
  const mark = (className, from, to) => {
    const made = element("span", className);
    made.style.left = `${(100 * (from - low)) / (high - low)}%`;
    if (to !== undefined) made.style.width = `${(100 * (to - from)) / (high - low)}%`;
    return made;
  };
  if (!difference) return element("div", "bar", mark("zero", 0));
  const widest = joint ?? difference;
  const side = widest.low === widest.high ? "" : widest.low > 0 ? "better" : widest.high < 0 ? "worse" : "";
  const marks = [mark("joint", widest.low, widest.high), mark("single", difference.low, difference.high), mark("dot", difference.value)];
  return element("div", `bar ${side}`, mark("zero", 0), ...marks);
}

function differenceCell(arm, measure) {
  if (!arm.difference) return [element("span", "note", "not yet comparable")];
  const step = arm.compared_at ? [element("div", "note", `both at step ${arm.compared_at}`)] : [];
  return [...figures(arm.difference, measure, true), ...step];
}

function explainBars(compared, comparisons) {
  const paired = compared.filter((arm) => arm.joint);
  return [
    paired.length && "Thick bars are 95% intervals, paired by seed.",
    paired.length && comparisons > 1 && `Thin ones allow for all ${comparisons} comparisons.`,
    paired.length < compared.length &&
      "An arm that shares under two seeds with the control has an unpaired interval, which leaves out the luck of a single seed.",
    compared.length && "A bar has colour if all of it lies on one side of the control.",
  ].filter(Boolean).join(" ");
}

function againstControl({ arms, measure }) {
  const [control, ...others] = arms;
  const compared = others.filter((arm) => arm.difference).sort((a, b) => b.difference.value - a.difference.value);
  const ends = compared.flatMap((arm) => [(arm.joint ?? arm.difference).low, (arm.joint ?? arm.difference).high]);
  const [low, high] = [Math.min(0, ...ends), Math.max(0, ...ends)];
  const line = (className, ...cells) => element("div", className, ...cells.map((cell) => (Array.isArray(cell) ? element("div", "", ...cell) : cell)));
  const rows = [control, ...compared, ...others.filter((arm) => !arm.difference)].map((arm) =>
    line(
      "arm",
      [element("strong", "", arm.label), " ", element("span", "note", `${arm.seeds} seed${arm.seeds > 1 ? "s" : ""}, step ${stepRange(arm.last_steps)}`)],
      arm === control ? ["control"] : differenceCell(arm, measure),
      intervalBar(arm, low - 1e-9, high + 1e-9), // the scale must have a width
      figures(arm.after, measure),
    ),
  );
  const scale = [low, high].map((end) => element("span", "", written(end, measure, true)));
  return [
    line("arm heading", ["Arm"], [measure === "reward" ? "Against the control" : "Points over the control"], element("div", "scale", ...scale), ["Its own score"]),
    ...rows,
    element("p", "note", "The control began at ", ...figures(control.before, measure), `. ${explainBars(compared, others.length)}`),
  ];
}

function showOutcomes() {
  const section = find("#outcome");
  section.hidden = !data.arms.length;
  for (const outcome of data.outcomes) {
    const title = `${outcome.measure === "reward" ? "Reward" : "Accuracy"} on ${outcome.name}`;
    const note = element("span", "note", `${outcome.problems} held-out problems, with 95% intervals`);
    const body = outcome.arms.length > 1 ? againstControl(outcome) : [beforeAndAfter(outcome.arms[0], outcome.measure)];
    section.append(element("h2", "", title, " ", note), ...body);
  }
  if (!data.outcomes.length) section.append(element("p", "note", "There is no held-out score. Set eval_dataset to see what was learnt."));
  const runs = data.arms.flatMap((arm) => arm.runs);
  const going = runs.filter((run) => !run.has_ended);
  const progress = runs.length > 1 ? `${going.length} of ${runs.length} runs have not ended.` : `At step ${runs[0]?.steps} of ${runs[0]?.max_steps}.`;
  if (going.length) section.append(element("p", "", progress));
  for (const { text, where } of data.warnings) {
    const runsWithIt = where.length ? [element("div", "note", `The figures are one run's. Runs with this warning: ${where.join(", ")}.`)] : [];
    section.append(element("div", "concern", text, ...runsWithIt));
  }
  if (!data.warnings.length && runs.some((run) => run.steps)) section.append(element("p", "note", "No warnings."));
}

showOutcomes();
