// Draws the relation of the edge that was clicked: its lines and their bands.
const LINE_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];
const PLOT = { left: 62, right: 510, top: 12, bottom: 215 };

function roundTicks(low, high) {
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: count }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

function showRelation(edge) {
  const relation = edge?.relation, plot = byId("relation-plot");
  byId("relation").hidden = !relation;
  if (!relation) return;
  plot.replaceChildren();
  byId("relation-key").replaceChildren();
  byId("relation-title").textContent = `${relation.y}, against ${relation.x}`;
  byId("relation-note").textContent = "With the rest held fixed, and a 95% band."
    + (edge.stand_ins ? ` These could stand in for one end: ${edge.stand_ins}.` : "");
  const heights = relation.lines.flatMap((line) => line.slice(1).flat());
  const low = Math.min(...heights), high = Math.max(...heights, low + 1e-9);
  const margin = relation.levels ? 0.5 : 0;
  const first = relation.points[0] - margin, last = relation.points.at(-1) + margin;
  const across = (x) => PLOT.left + (x - first) / (last - first || 1) * (PLOT.right - PLOT.left);
  const up = (y) => PLOT.bottom - 6 - (y - low) / (high - low) * (PLOT.bottom - PLOT.top - 6);
  add(plot, "path", "", { d: `M${PLOT.left},${PLOT.top}V${PLOT.bottom}H${PLOT.right}`, fill: "none", stroke: "#555" });
  for (const y of roundTicks(low, high)) add(plot, "text", y, { x: PLOT.left - 6, y: up(y) + 4, "text-anchor": "end" });
  const ticks = relation.ticks.length ? relation.ticks : roundTicks(first, last).map((x) => [x, String(x)]);
  const letters = Math.max(3, Math.floor(66 / ticks.length));
  for (const [x, name] of ticks) {
    const shown = name.length > letters ? `${name.slice(0, letters - 1)}…` : name;
    add(add(plot, "text", shown, { x: across(x), y: PLOT.bottom + 17, "text-anchor": "middle" }), "title", name);
  }
  relation.lines.forEach(([label, estimate, lower, upper], number) => {
    const colour = LINE_COLOURS[number], shift = 0.12 * (number - (relation.lines.length - 1) / 2);
    const along = (values) => relation.points.map((x, i) => `${across(x)},${up(values[i])}`);
    if (relation.levels) {
      relation.points.forEach((point, i) => {
        const x = across(point + shift);
        add(plot, "path", "", { d: `M${x},${up(lower[i])}V${up(upper[i])}`, stroke: colour, "stroke-width": 2 });
        add(plot, "circle", "", { cx: x, cy: up(estimate[i]), r: 4, fill: colour });
      });
    } else {
      add(plot, "polygon", "", { points: [...along(lower), ...along(upper).reverse()].join(" "), fill: colour, opacity: 0.22 });
      add(plot, "polyline", "", { points: along(estimate).join(" "), fill: "none", stroke: colour, "stroke-width": 2 });
    }
    if (label) add(byId("relation-key"), "span", `● ${label}`).style.color = colour;
  });
}
