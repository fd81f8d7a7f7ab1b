// Everything that came from the user's table enters the page through textContent.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { nodes, edges } = data;
// The slider filters by frequency after stability selection, and otherwise by size.
const measure = data.measure === "frequency" ? "frequency" : data.size;
const tested = data.measure === "q_value";
const columns = ["source", "target", "kind", "sign", data.size, ...(data.measure ? [data.measure] : [])];
const SIZE = 500; // the layout's square runs from -SIZE to SIZE
const MOST_ROWS = nodes.length > 1000 ? 300 : 3000;
const MOST_DRAWN = 2000; // edges
const MOST_LABELS = 300;
const SAVED_STYLES = ["fill", "stroke", "stroke-width", "stroke-linecap", "opacity", "font-family", "text-anchor", "paint-order"];
const svg = byId("graph");
const slider = byId("slider");
const large = nodes.length > MOST_DRAWN / 2;
let drawn, radius; // the nodes and edges that are in the picture, and a node's size
const state = { chosen: null, edge: null, sortBy: data.size, qCut: null, descending: true, x: 0, y: 0, zoom: 1 };

function add(parent, tag, text, attributes = {}) {
  const element = parent instanceof SVGElement
    ? document.createElementNS(svg.namespaceURI, tag) : document.createElement(tag);
  element.textContent = text;
  set(element, attributes);
  return parent.appendChild(element);
}

// A name may break after an underscore, a slash or a dot, as well as at a space.
function addName(row, name) {
  const cell = add(row, "td", "");
  for (const piece of name.split(/(?<=[_/.])(?=\D)/)) cell.append(piece, document.createElement("wbr"));
}

function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
}

function describeRun() {
  document.title = byId("title").textContent = data.title;
  byId("methods").textContent = data.methods;
  byId("ring-key").hidden = nodes[0].ring === null;
  for (const notice of data.notices.length ? data.notices : ["None."]) add(byId("notices"), "li", notice);
  for (const [name, value] of Object.entries(data.settings)) {
    add(byId("settings"), "dt", name);
    add(byId("settings"), "dd", value);
  }
  for (const swatch of document.querySelectorAll("[data-sign]")) swatch.style.color = data.colours[swatch.dataset.sign];
}

function prepare() {
  data.relations.forEach((relation, index) => { edges[index].relation = relation; });
  nodes.forEach((node, index) => Object.assign(node, { index, home: [node.x * SIZE, node.y * SIZE], key: node.name.toLowerCase(), edges: [] }));
  for (const edge of edges) for (const end of [edge.source, edge.target]) nodes[end].edges.push(edge);
}

// The whole graph, or as many of its strongest edges as a browser draws quickly.
function overview() {
  for (const node of nodes) [node.x, node.y] = node.home;
  if (!large) return { nodes, edges };
  const strongest = edges.filter((edge) => edge.kept).sort((a, b) => b.thickness - a.thickness).slice(0, MOST_DRAWN);
  return { nodes: [...new Set(strongest.flatMap((edge) => [nodes[edge.source], nodes[edge.target]]))], edges: strongest };
}

// A node, a ring of its neighbours, and a ring of theirs.
function neighbourhood(centre) {
  const seen = new Set([centre]);
  let ring = [centre];
  centre.x = centre.y = 0;
  for (const distance of [0.5 * SIZE, 0.95 * SIZE]) {
    const reached = ring.flatMap((node) => node.edges.filter(passes).map((edge) => nodes[edge.source + edge.target - node.index]));
    ring = [...new Set(reached)].filter((node) => !seen.has(node)).slice(0, MOST_DRAWN / 10);
    ring.forEach((node, place) => {
      const angle = 2 * Math.PI * (place + 0.5) / ring.length;
      [node.x, node.y] = [distance * Math.sin(angle), -distance * Math.cos(angle)];
      seen.add(node);
    });
  }
  const within = (edge) => seen.has(nodes[edge.source]) && seen.has(nodes[edge.target]);
  return { nodes: [...seen], edges: edges.filter(within) };
}

function buildGraph(centre) {
  if (centre !== state.centre) Object.assign(state, { centre, x: 0, y: 0, zoom: 1 });
  drawn = centre ? neighbourhood(centre) : overview();
  radius = Math.max(1, centre ? Math.min(19, 0.7 * SIZE / drawn.nodes.length) : data.radius * SIZE);
  for (const layer of svg.children) layer.replaceChildren();
  for (const node of drawn.nodes) {
    node.shape = add(byId("nodes"), node.levels.length ? "circle" : "rect", "", { class: "node", tabindex: 0, role: "button" });
    add(node.shape, "title", node.name);
    node.rings = node.ring === null || (large && !centre) ? [] : [{}, { class: "share", pathLength: 1, "stroke-dasharray": `${node.ring} 1` }]
      .map((attributes) => add(byId("rings"), "circle", "", { cx: node.x, cy: node.y, transform: `rotate(-90 ${node.x} ${node.y})`, ...attributes }));
    node.text = add(byId("labels"), "text", node.label);
    node.shape.addEventListener("click", (event) => { event.stopPropagation(); choose(node.index); });
    node.shape.addEventListener("keydown", (event) => { if (event.key === "Enter") choose(node.index); });
  }
  for (const edge of [...drawn.edges].sort((a, b) => a.thickness - b.thickness)) {
    const from = nodes[edge.source], to = nodes[edge.target];
    const widest = drawn.nodes.length < 40 ? 7 : large && !centre ? 0.5 : 3.5;
    // The bends lead it around other nodes, in the layout of the whole graph.
    const bends = centre ? [] : edge.bends.map(([x, y]) => [x * SIZE, y * SIZE]);
    const d = `M${[[from.x, from.y], ...bends, [to.x, to.y]].join("L")}`;
    const outline = bends.length ? { d } : { x1: from.x, y1: from.y, x2: to.x, y2: to.y };
    edge.line = add(byId("links"), bends.length ? "path" : "line", "", {
      ...outline, stroke: data.colours[edge.sign],
      "stroke-width": Math.max(edge.stand_ins ? 2 : 0, 0.6 + edge.thickness * widest),
      "stroke-opacity": edge.opacity,
    });
    if (edge.stand_ins) set(edge.line, { "stroke-dasharray": `0 ${2 * edge.line.getAttribute("stroke-width")}` });
    if (!edge.relation) continue;
    // A thin line is hard to hit, so a wide one that cannot be seen takes the click.
    edge.area = add(byId("areas"), "path", "", { d });
    edge.area.addEventListener("click", (event) => { event.stopPropagation(); chooseEdge(edge); });
  }
  byId("partial").textContent = !large || centre ? "" : `Drawn: the ${drawn.edges.length} strongest edges, among ` +
    `${drawn.nodes.length} of the ${nodes.length} nodes. Type any node's name to see its neighbourhood.`;
}

// The picture as it stands, with its styles written in, since the file will have no style sheet.
function saveView() {
  const copy = svg.cloneNode(true), copies = copy.querySelectorAll("*");
  svg.querySelectorAll("*").forEach((element, place) => {
    const style = getComputedStyle(element);
    if (style.display === "none" || element.id === "areas") copies[place].remove();
    else for (const name of SAVED_STYLES) copies[place].style.setProperty(name, style.getPropertyValue(name));
  });
  const file = new Blob([new XMLSerializer().serializeToString(copy)], { type: "image/svg+xml" });
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: "graph.svg" }).click();
}

function chooseEdge(edge) {
  state.edge = state.edge === edge ? null : edge;
  refresh();
}

function choose(index) {
  state.chosen = state.chosen === index ? null : index;
  refresh();
}

function passes(edge) {
  const believed = !tested || (state.qCut === null ? edge.kept : edge.q_value <= state.qCut);
  return believed && edge[measure] >= Number(slider.value) - 1e-9;
}

function refresh() {
  const query = byId("search").value.trim().toLowerCase();
  const cut = Number(slider.value);
  const exact = nodes.find((node) => node.key === query);
  const centre = byId("local").checked ? nodes[state.chosen] ?? exact ?? null : null;
  if (centre || centre !== state.centre) buildGraph(centre);
  for (const node of nodes) {
    node.found = exact ? node === exact : query !== "" && node.key.includes(query);
    node.focus = state.chosen === null ? node.found : node.index === state.chosen;
    node.near = node.focus;
    node.degree = 0;
  }
  const focused = state.chosen !== null || query !== "";
  const relevant = (edge) => !focused || nodes[edge.source].focus || nodes[edge.target].focus;
  const listed = edges.filter((edge) => passes(edge) && relevant(edge));
  for (const edge of listed) {
    for (const node of [nodes[edge.source], nodes[edge.target]]) { node.near = true; node.degree += 1; }
  }
  for (const edge of drawn.edges) {
    const faded = !centre && !relevant(edge);
    set(edge.line, { class: !passes(edge) ? "hidden" : faded ? "faded" : edge === state.edge ? "picked" : "" });
    edge.area?.classList.toggle("hidden", !passes(edge) || faded);
  }
  for (const node of drawn.nodes) {
    node.faded = !centre && focused && !node.near;
    node.shape.style.setProperty("--fill", byId("colour").checked ? node.fill : "#fff");
    node.shape.classList.toggle("faded", node.faded);
    node.shape.classList.toggle("found", node.found);
    node.shape.classList.toggle("chosen", node.index === state.chosen);
  }
  byId("cut").textContent = format(cut);
  byId("summary").textContent = summaryAt(cut).join(" ");
  byId("q-cut").textContent = state.qCut === null ? "as fitted" : state.qCut.toPrecision(2);
  showRelation(state.edge);
  fillTable(listed);
  redraw();
}

// What the summary says of the cut, and of the edges found there, follows the slider.
function summaryAt(cut) {
  const [asFitted, ...byCount] = data.sentences;
  const before = data.summary.slice(0, data.summary.indexOf(asFitted));
  if (tested && state.qCut !== null) {
    const passing = edges.filter((edge) => edge.q_value <= state.qCut).length;
    return [...before, `Kept the pairs with q ≤ ${state.qCut.toPrecision(2)}.`, `Edges at this cut: ${passing}.`,
      `Up to about ${(passing * state.qCut).toFixed(1)} of them are expected to be false.`];
  }
  if (!byCount.length || Math.abs(cut - data.threshold) < 1e-9) return data.summary;
  const kept = edges.filter((edge) => edge.frequency >= cut - 1e-9).length;
  const atCut = byCount[Math.ceil((cut - 1e-9) * (byCount.length - 1))];
  return [...before, atCut, `Edges at this cut: ${kept}.`];
}

const qText = (q) => q === null ? "known" : q < 0.001 ? "<0.001" : q.toFixed(3);
const format = (value) => measure !== "weight" ? value.toFixed(2) : value.toPrecision(3);

function fillTable(listed) {
  const chosen = state.chosen === null ? null : nodes[state.chosen];
  const total = `${listed.length} ${chosen ? "neighbour" : "edge"}${listed.length === 1 ? "" : "s"}`;
  byId("heading").textContent = chosen ? `${chosen.name}: ${total}` : total;
  byId("about").textContent = [
    chosen ? describe(chosen) : "Z has levels, and Y is a number.",
    listed.length > MOST_ROWS ? `The first ${MOST_ROWS} are listed.` : "",
  ].join(" ");
  const value = (edge, column) => columns.indexOf(column) < 2 ? nodes[edge[column]].name : edge[column];
  listed.sort((a, b) => {
    const x = value(a, state.sortBy), y = value(b, state.sortBy);
    return (typeof x === "string" ? x.localeCompare(y) : x - y) * (state.descending ? -1 : 1);
  });
  const body = byId("edges").tBodies[0];
  body.replaceChildren();
  for (const edge of listed.slice(0, MOST_ROWS)) {
    const row = add(body, "tr", "", edge.relation ? { class: edge === state.edge ? "drawable picked" : "drawable" } : {});
    if (edge.relation) row.addEventListener("click", () => chooseEdge(edge));
    for (const end of [nodes[edge.source], nodes[edge.target]]) {
      addName(row, end.name);
    }
    const notes = [edge.shape === "straight" ? "" : edge.shape, edge.stand_ins ? "swappable" : ""].filter(Boolean);
    add(row, "td", [edge.kind, ...notes].join(", "), edge.stand_ins ? { title: `Stand-ins: ${edge.stand_ins}` } : {});
    add(row, "td", ["−", "", "+"][edge.sign + 1] + (edge.level ? ` at ${edge.level}` : "")).style.color = data.colours[edge.sign];
    add(row, "td", data.size === "weight" ? edge.weight.toPrecision(3) : edge.strength.toFixed(3));
    if (tested) add(row, "td", qText(edge.q_value), { title: `p = ${edge.p_value?.toPrecision(2)}` });
    if (measure === "frequency") add(row, "td", edge.frequency.toFixed(2));
  }
  [...byId("edges").tHead.rows[0].cells].forEach((cell, index) => {
    set(cell, { "aria-sort": columns[index] !== state.sortBy ? "none" : state.descending ? "descending" : "ascending" });
  });
}

const spaced = (name) => name.replaceAll("_", " ");
const rounded = (value) => value === null ? "" : Number.isInteger(value) ? String(value) : value.toPrecision(3);

function describe(node) {
  const kind = node.kind[0].toUpperCase() + node.kind.slice(1);
  const levels = node.levels.length ? `: ${node.levels.join(node.kind === "ordinal" ? " < " : ", ")}` : "";
  const explained = node.ring === null ? "" : ` The others explain ${Math.round(100 * node.ring)}% of it.`;
  return `${kind}${levels}.${explained} Community ${node.community}, strength ${rounded(node.indices[0])}.`;
}

// The indices are those of the graph as it was fitted, whatever the sliders show.
function fillIndices(sortBy) {
  const value = (node) => [node.name, node.community, ...node.indices][sortBy] ?? -Infinity;
  const order = (a, b) => sortBy < 2 ? value(a).localeCompare(value(b), undefined, { numeric: true }) : value(b) - value(a);
  const table = byId("indices");
  table.tHead.rows[0].replaceChildren();
  ["node", "community", ...data.indices].forEach((name, column) => {
    const direction = column !== sortBy ? "none" : column < 2 ? "ascending" : "descending";
    const cell = add(table.tHead.rows[0], "th", "", { "aria-sort": direction });
    add(cell, "button", spaced(name));
    cell.addEventListener("click", () => fillIndices(column));
  });
  table.tBodies[0].replaceChildren();
  for (const node of [...nodes].sort(order).slice(0, MOST_ROWS)) {
    const row = add(table.tBodies[0], "tr", "");
    addName(row, node.name);
    const community = add(row, "td", "");
    add(community, "i", "").style.background = node.fill;
    community.append(node.community);
    for (const index of node.indices) add(row, "td", rounded(index));
  }
}

// Nodes and labels keep their size on screen, so zooming in makes room for more labels.
function redraw() {
  const half = SIZE * (drawn.nodes.length < 40 ? 1.18 : 1.08) / state.zoom;
  set(svg, { viewBox: `${state.x - half} ${state.y - half} ${2 * half} ${2 * half}` });
  const pixel = 2 * half / Math.max(1, Math.min(svg.clientWidth, svg.clientHeight));
  const r = radius / Math.sqrt(state.zoom), font = (drawn.nodes.length < 40 ? 14 : 11) * pixel;
  const reach = pixel * svg.clientWidth / 2; // read once, since each reading lays the picture out anew
  const taken = [];
  for (const node of [...drawn.nodes].sort((a, b) => b.focus - a.focus || b.degree - a.degree)) {
    set(node.shape, node.levels.length ? { cx: node.x, cy: node.y, r }
      : { x: node.x - 0.9 * r, y: node.y - 0.9 * r, width: 1.8 * r, height: 1.8 * r });
    for (const ring of node.rings) set(ring, { r: 1.48 * r, "stroke-width": 0.24 * r, opacity: node.faded ? 0.25 : 1 });
    const outer = node.rings.length ? 1.6 * r : r;
    const width = node.label.length * font * 0.56;
    const inView = Math.abs(node.x - state.x) < reach;
    const room = inView ? reach - width / 2 : Infinity;
    const x = state.x + Math.max(-room, Math.min(room, node.x - state.x));
    const y = node.faded || (large && (!inView || taken.length > MOST_LABELS / (state.centre ? 1 : 6))) ? undefined : [node.y + outer + font, node.y - outer - 0.35 * font].find((candidate) =>
      taken.every((box) => Math.abs(box.x - x) > (box.width + width) / 2 || Math.abs(box.y - candidate) > 1.15 * font));
    set(node.text, { x, y: y ?? 0, "font-size": font, class: y === undefined ? "hidden" : "" });
    if (y !== undefined) taken.push({ x, y, width });
  }
}

function zoomBy(factor, centre = state) {
  const zoom = Math.min(40, Math.max(0.5, state.zoom * factor));
  state.x = centre.x + (state.x - centre.x) * state.zoom / zoom;
  state.y = centre.y + (state.y - centre.y) * state.zoom / zoom;
  state.zoom = zoom;
  redraw();
}

function reset() {
  Object.assign(state, { chosen: null, edge: null, qCut: null, x: 0, y: 0, zoom: 1 });
  byId("search").value = "";
  byId("colour").checked = data.coloured;
  byId("local").checked = large;
  slider.value = data.threshold ?? 0;
  byId("q-slider").value = Math.log10(0.05);
  refresh();
}

function connectControls() {
  const top = measure === "frequency" ? 1 : edges.reduce((most, edge) => Math.max(most, edge[measure]), 0);
  const least = measure !== "frequency" ? 0 : edges.reduce((low, edge) => Math.min(low, edge.frequency), data.threshold);
  byId("measure").textContent = measure;
  set(slider, { min: least, max: top, step: "any" });
  slider.addEventListener("input", refresh);
  byId("colour").addEventListener("change", refresh);
  byId("local").addEventListener("change", refresh);
  byId("save").addEventListener("click", saveView);
  byId("q-control").hidden = !tested;
  byId("q-slider").addEventListener("input", (event) => { state.qCut = 10 ** event.target.value; refresh(); });
  byId("search").addEventListener("input", () => { state.chosen = null; refresh(); });
  byId("zoom-in").addEventListener("click", () => zoomBy(1.5));
  byId("zoom-out").addEventListener("click", () => zoomBy(1 / 1.5));
  byId("reset").addEventListener("click", reset);
  for (const column of columns) {
    const cell = add(byId("edges").tHead.rows[0], "th", "");
    add(cell, "button", column.replace("_", "-"));
    cell.addEventListener("click", () => {
      state.descending = state.sortBy === column ? !state.descending : columns.indexOf(column) > 2;
      state.sortBy = column;
      refresh();
    });
  }
}

function connectPointer() {
  const inGraph = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  let grip = null, travelled = 0;
  svg.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoomBy(Math.exp(-event.deltaY / 400), inGraph(event));
  }, { passive: false });
  svg.addEventListener("pointerdown", (event) => { grip = inGraph(event); travelled = 0; });
  window.addEventListener("pointerup", () => { grip = null; });
  svg.addEventListener("pointermove", (event) => {
    if (grip === null) return;
    const point = inGraph(event);
    travelled += Math.abs(event.movementX) + Math.abs(event.movementY);
    state.x += grip.x - point.x;
    state.y += grip.y - point.y;
    redraw();
  });
  svg.addEventListener("click", () => { if (travelled < 4) choose(null); });
  window.addEventListener("resize", redraw);
}

describeRun();
prepare();
connectControls();
connectPointer();
fillIndices(2);
byId("centrality").open = data.coloured;
reset();
