"use strict";
// This script draws the figures from charts.py. Legends are HTML, which wraps where Plotly's would be clipped.
// Each section has one legend for its arms, and each chart has one for its series.

const NEUTRAL_COLOUR = "#59636e";
const traceColour = (trace) => trace.line?.color ?? trace.marker?.color;

// Return a short sample of a line, for a legend.
function swatch(colour, dash = "solid") {
  const style = { solid: "solid", dot: "dotted" }[dash] ?? "dashed";
  const node = element("span", "swatch");
  node.style.borderTop = `3px ${style} ${colour}`;
  return node;
}

// Return the first coloured trace of each arm or of each series. `key` is "arm" or "series".
function firstTraceOfEach(traces, key) {
  const named = traces.filter((trace) => trace.meta[key] && traceColour(trace));
  return named.filter((trace) => trace === named.find((other) => other.meta[key] === trace.meta[key]));
}

// Return a chart's legend. Where colours stand for arms, its swatches are grey and differ only in their dashes.
function seriesLegend(traces, hasSeveralArms) {
  const entries = firstTraceOfEach(traces, "series").map((trace) => {
    const colour = hasSeveralArms && trace.meta.arm ? NEUTRAL_COLOUR : traceColour(trace);
    return element("span", "", swatch(colour, trace.line?.dash), trace.meta.series);
  });
  return element("div", "legend series", ...entries);
}

// Return a toggle button for each arm. While any are pressed, the plots show only those arms.
function armButtons(armTraces, plots) {
  const selected = new Set();
  const isVisible = ({ meta }) => !selected.size || !meta.arm || selected.has(meta.arm);
  return armTraces.map((trace) => {
    const { arm } = trace.meta;
    const button = element("button", "", swatch(traceColour(trace)), arm);
    button.ariaPressed = "false";
    button.addEventListener("click", () => {
      if (selected.has(arm)) selected.delete(arm);
      else selected.add(arm);
      button.ariaPressed = String(selected.has(arm));
      for (const plot of plots) Plotly.restyle(plot, { visible: plot.data.map(isVisible) });
    });
    return button;
  });
}

// Add a section's titles, legends and empty plots to the page. Return each plot with the figure to draw in it.
function layOutSection(name) {
  const figures = data[name];
  const section = find(`#${name}`);
  section.hidden = !figures.length;
  const armTraces = firstTraceOfEach(figures.flatMap((figure) => figure.data), "arm");
  const hasSeveralArms = armTraces.length > 1;
  const plots = figures.map((figure) => {
    const plot = element("div", "plot");
    const chart = element("div", "", seriesLegend(figure.data, hasSeveralArms), element("h3", "", figure.title), plot);
    section.querySelector(".charts").append(chart);
    return plot;
  });
  if (hasSeveralArms) {
    const hint = element("span", "note", "Click arms to show only those.");
    section.querySelector(".arms").append(...armButtons(armTraces, plots), hint);
  }
  return plots.map((plot, index) => [plot, figures[index]]);
}

// Every plot is laid out before any is drawn, so that each has its final width.
for (const [plot, figure] of ["scores", "training", "datasets", "logged"].flatMap(layOutSection)) {
  Plotly.newPlot(plot, figure.data, figure.layout, { responsive: true, displayModeBar: false });
}
