"use strict";
// The browser of single samples.

function offer(select, labels, fallback) {
  const kept = select.selectedOptions[0]?.text;
  select.replaceChildren(...labels.map((label) => new Option(label)));
  select.selectedIndex = labels.includes(kept) ? labels.indexOf(kept) : fallback;
}

function number(value, signed = false) {
  const text = value == null ? "" : `${signed && value > 0 ? "+" : ""}${Number(value.toFixed(3))}`;
  return element("td", "number", text);
}

function turn(message) {
  const calls = (message.tool_calls ?? []).map(({ function: call }) => element("div", "call", `${call.name}(${JSON.stringify(call.arguments)})`));
  const thought = message.reasoning_content ? [element("div", "note", message.reasoning_content)] : [];
  const hasFailed = message.role === "tool" && message.content.startsWith("{'error': ");
  const speaker = element("div", "speaker", message.role === "tool" ? `${message.name} ${hasFailed ? "failed" : "replied"}` : "model");
  return element("div", `turn ${hasFailed ? "failed" : message.role}`, speaker, ...thought, message.content, ...calls);
}

function said(messages, text) {
  return messages ? messages.map(turn) : [text ?? ""];
}

function sampleRow(sample, refReward) {
  const notes = [!sample.finished && " [cut off]", sample.reused && " [from an earlier step]"].filter(Boolean);
  const total = number(sample.advantage, true);
  if (sample.advantage) total.classList.add(sample.advantage > 0 ? "up" : "down");
  const row = element(
    "tr", "",
    element("td", "", element("div", "text", ...said(sample.messages, sample.completion), ...notes.map((note) => element("span", "note", note)))), number(sample.reward),
    element("td", "", element("div", "text", ...said(sample.ref_messages, sample.ref_completion))), number(refReward),
    number(sample.group_advantage, true), number(sample.margin, true), total,
  );
  // On a phone, each cell shows its own heading.
  for (const cell of row.cells) cell.dataset.heading = find("#samples thead tr").cells[cell.cellIndex].textContent;
  return row;
}

function showRollouts() {
  const runs = data.runs.filter((run) => run.rollouts.length);
  find("#rollouts").hidden = !runs.length;
  if (!runs.length) return;
  offer(find("#run"), runs.map((run) => run.path), 0);
  const run = runs[find("#run").selectedIndex];
  find("#thinned").textContent =
    run.rollouts.length < run.logged ? `This page holds ${run.rollouts.length} of the ${run.logged} logged steps.` : "";
  offer(find("#step"), run.rollouts.map(({ step }) => String(step)), run.rollouts.length - 1);
  const { groups } = run.rollouts[find("#step").selectedIndex];
  offer(find("#prompt"), groups.map(({ question }, index) => `${index + 1}. ${question.replace(/\s+/g, " ").slice(0, 70).trim()}`), 0);
  const group = groups[find("#prompt").selectedIndex];
  find("#question").textContent = group.question + (group.answer ? `\n\nGold: ${group.answer}` : "");
  find("#samples").classList.toggle("no-reference", !group.ref_rewards.length);
  find("#samples tbody").replaceChildren(...group.samples.map((sample, index) => sampleRow(sample, group.ref_rewards[index])));
}

showRollouts();
find("#rollouts").addEventListener("change", showRollouts);
