"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const find = (selector) => document.querySelector(selector);

// Strings are only ever appended as text nodes, so nothing that a model wrote can become markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function swatch(colour, dash = "solid") {
  const made = element("span", "swatch");
  made.style.borderTop = `3px ${{ solid: "solid", dot: "dotted" }[dash] ?? "dashed"} ${colour}`;
  return made;
}

for (const note of document.querySelectorAll(".of-seeds")) note.hidden = data.arms.every((arm) => arm.runs.length === 1);
find(".of-arms").hidden = data.arms.length < 2;
find("#kept").hidden = !data.arms.some((arm) => arm.dynamic_sampling);
find("#folders").hidden = !data.arms.length;
for (const arm of data.arms) {
  const lines = arm.runs.map((run) => element("div", "", `${run.path}: step ${run.steps} of ${run.max_steps}`));
  find("#folders").append(element("h3", "", arm.label), ...lines);
}
