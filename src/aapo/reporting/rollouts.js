"use strict";
// This script draws the table of samples for the run, step and prompt that the user has selected.

// Replace a <select>'s options, and return the selected index. The selection is kept if its label is still offered.
function fillSelect(select, labels, defaultIndex) {
  const previous = select.selectedOptions[0]?.text;
  select.replaceChildren(...labels.map((label) => new Option(label)));
  select.selectedIndex = labels.includes(previous) ? labels.indexOf(previous) : defaultIndex;
  return select.selectedIndex;
}

// Return a table cell with a number to three decimals, or an empty one if there is no number.
function numberCell(value, signed = false) {
  if (value == null) return element("td", "number", "");
  const sign = signed && value > 0 ? "+" : "";
  return element("td", "number", `${sign}${Number(value.toFixed(3))}`);
}

// Return one message of a conversation: the model's turn with its reasoning and tool calls, or what it was told.
function messageNode(message) {
  const isTool = message.role === "tool";
  const hasFailed = isTool && message.content.startsWith("{'error': ");
  let speaker = message.role === "assistant" ? "model" : message.role;
  if (isTool) speaker = `${message.name ?? "tool"} ${hasFailed ? "failed" : "replied"}`;
  if (message.sequence) speaker += `, in sequence ${message.sequence}`;
  const node = element("div", `turn ${hasFailed ? "failed" : message.role}`, element("div", "speaker", speaker));
  if (message.reasoning_content) node.append(element("div", "note", message.reasoning_content));
  node.append(message.content);
  for (const { function: call } of message.tool_calls ?? []) {
    node.append(element("div", "call", `${call.name}(${JSON.stringify(call.arguments)})`));
  }
  return node;
}

// Return a table cell with a rollout's conversation or, if it has none, its text, followed by any notes.
function answerCell(messages, text, notes = []) {
  const content = messages ? messages.map(messageNode) : [text ?? ""];
  return element("td", "", element("div", "text", ...content, ...notes.map((note) => element("span", "note", note))));
}

// Return the parts of a sample's reward and the columns that the rewards logged, each after its name.
function detailsNode(details) {
  const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const items = details.map(([name, value]) => element("div", "", element("span", "name", name), " ", asText(value)));
  return element("div", "details", ...items);
}

// Return the table row of one sample: the policy's answer, the reference's, and the parts of the advantage.
function sampleRow(sample, refReward) {
  const notes = [];
  if (!sample.finished) notes.push(" [cut off]");
  if (sample.reused) notes.push(" [from an earlier step]");
  if (sample.hint_tokens) notes.push(` [the first ${sample.hint_tokens} tokens are a hint]`);
  if (sample.agent_error) notes.push(` [The agent failed with ${sample.agent_error}]`);
  const advantage = numberCell(sample.advantage, true);
  if (sample.advantage) advantage.classList.add(sample.advantage > 0 ? "up" : "down");
  const row = element(
    "tr",
    "",
    answerCell(sample.messages, sample.completion, notes),
    numberCell(sample.reward),
    answerCell(sample.ref_messages, sample.ref_completion),
    numberCell(refReward),
    numberCell(sample.group_advantage, true),
    numberCell(sample.margin, true),
    ...(sample.teacher_advantage == null ? [] : [numberCell(sample.teacher_advantage, true)]),
    advantage,
  );
  if (sample.details.length) row.cells[0].append(detailsNode(sample.details));
  // On a phone, each cell shows its own heading.
  const headings = [...find("#samples thead tr").cells].filter((heading) => !heading.hidden);
  for (const cell of row.cells) cell.dataset.heading = headings[cell.cellIndex].textContent;
  return row;
}

// Return a prompt's label in the menu: its number, any dataset, and the start of its question.
function promptLabel({ question, dataset }, index) {
  return `${index + 1}. ${dataset ? `[${dataset}] ` : ""}${question.replace(/\s+/g, " ").slice(0, 70).trim()}`;
}

// Fill the three menus, and show the samples of the selected prompt.
function showRollouts() {
  const runs = data.runs.filter((run) => run.rollouts.length);
  find("#rollouts").hidden = !runs.length;
  if (!runs.length) return;

  const run = runs[fillSelect(find("#run"), runs.map(({ path }) => path), 0)];
  const steps = run.rollouts.map(({ step }) => String(step));
  const { groups } = run.rollouts[fillSelect(find("#step"), steps, steps.length - 1)];
  const group = groups[fillSelect(find("#prompt"), groups.map(promptLabel), 0)];

  const isThinned = steps.length < run.logged;
  find("#thinned").textContent = isThinned ? `This page holds ${steps.length} of the ${run.logged} logged steps.` : "";
  const dataset = group.dataset && `Dataset: ${group.dataset}`;
  const answer = group.answer && `Expected: ${group.answer}`;
  find("#question").textContent = [dataset, group.question, answer].filter(Boolean).join("\n\n");
  find("#rollouts").classList.toggle("supervised", run.is_supervised);
  find("#policy").textContent = run.is_supervised ? "Completion" : "Policy";
  find("#samples").classList.toggle("no-reference", !group.ref_rewards.length);
  find("#teacher").hidden = group.samples[0].teacher_advantage == null;
  const rows = group.samples.map((sample, index) => sampleRow(sample, group.ref_rewards[index]));
  find("#samples tbody").replaceChildren(...rows);
}

showRollouts();
find("#rollouts").addEventListener("change", showRollouts);
