"use strict";
// This script runs first. It reads the data that page.py embedded, and defines the helpers that the others share.

const data = JSON.parse(document.getElementById("data").textContent);
const find = (selector) => document.querySelector(selector);

// Create an element. Strings are only ever appended as text nodes, so nothing that a model wrote can become markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

// Show only those of the page's explanatory notes that apply to these runs.
function showRelevantNotes() {
  const hasSeveralSeeds = data.arms.some((arm) => arm.runs.length > 1);
  for (const note of document.querySelectorAll(".if-several-seeds")) note.hidden = !hasSeveralSeeds;
  find(".if-several-arms").hidden = data.arms.length < 2;
  find(".if-dynamic-sampling").hidden = !data.arms.some((arm) => arm.dynamic_sampling);
}

// List each arm's run folders, with where each run stands.
function showRunFolders() {
  find("#folders").hidden = !data.arms.length;
  const describe = (run) =>
    [`${run.path}: ${run.state}, step ${run.steps} of ${run.max_steps}.`, ...run.checkpoints].join(" ");
  for (const arm of data.arms) {
    find("#folders").append(element("h3", "", arm.label), ...arm.runs.map((run) => element("div", "", describe(run))));
  }
}

showRelevantNotes();
showRunFolders();
