// The page: an overview, one entity's charts, and its events.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
const view = { entity: null, range: null, chart: null };

for (const entity of data.entities) {
  Object.assign(entity, { rows: new Uint32Array(bytes(entity.rows).buffer), score: floats(entity.score), threshold: floats(entity.threshold) });
}

function mark(row) {
  const { marks, markStep } = view.entity, index = Math.min(Math.round(row / markStep), marks.length - 1);
  return [index * markStep, marks[index]];
}

function pointAt(row) {
  const { rows, count } = view.entity;
  return Math.max(Math.min(Math.floor(row / Math.ceil(count / rows.length)), rows.length - 1), 0);
}

function draw() {
  const { entity, range } = view, log = byId("log").checked;
  const [rows, score, threshold] = [entity.rows, entity.score, entity.threshold]
    .map((values) => values.subarray(Math.max(pointAt(range[0]) - 1, 0), pointAt(range[1]) + 2));
  const chart = view.chart = new Chart(byId("score"), 230, range);
  chart.bands(entity.spans, INK.event);
  const [low, high] = extent([score, threshold], log ? (value) => value > 0 : undefined);
  chart.yAxis([log ? Math.max(low, extent([threshold])[0] / 100) : low, high], log);
  chart.line(rows, score, INK.score);
  chart.line(rows, threshold, INK.threshold);
  chart.bands((entity.labels || []).map(([start, stop]) => [start, stop - 1]), INK.label, 0, 5);
  chart.xAxis(mark);
  const heat = new Chart(byId("heat"), 14 * entity.heatChannels.length, range, { bottom: 0 });
  heat.shades(entity.heat, reds);
  heat.rowLabels(entity.heatChannels);
}

function zoom(first, last) {
  view.range = [Math.max(first, 0), Math.min(last, view.entity.count - 1)];
  draw();
}

function channelChart(parent, event, channel) {
  const canvas = element("canvas", {});
  const keys = [element("small", { className: "key score" }, "actual"), " ", element("small", { className: "key usual" }, "usual range")];
  parent.append(element("div", {}, element("h3", {}, `${channel.name}${channel.unit ? ` (${channel.unit})` : ""}: ${percent(channel.share)} of the score `, ...keys), canvas));
  return () => {
    const [rows, actual, low, high] = [channel.rows, channel.actual, channel.low, channel.high].map(floats);
    const chart = new Chart(canvas, 130, [rows[0], rows.at(-1)], { left: 60 });
    chart.bands([[event.start, event.end]], INK.event);
    chart.yAxis(extent([actual, low, high]), false);
    chart.ribbon(rows, low, high, INK.usual);
    chart.line(rows, actual, INK.score);
    chart.xAxis(mark);
  };
}

function attentionCharts(parent, map) {
  const titles = ["before the event", `during it (darkest: ${brief(map.top)})`, `change (red: up to +${brief(map.change)})`];
  const canvases = titles.map(() => element("canvas", {}));
  const cells = canvases.map((canvas, index) => element("div", {}, element("small", {}, titles[index]), canvas));
  const heading = element("h3", {}, `${map.name} `, element("small", {}, "each row attends to the columns, which are in the same order"));
  parent.append(heading, element("div", { className: "maps" }, ...cells));
  canvases.forEach((canvas, index) => {
    const chart = new Chart(canvas, Math.max(canvas.clientWidth - 70, 50), [0, map.nodes.length], { left: 70, bottom: 0 });
    chart.shades(map.shades[index], index === 2 ? blueToRed : blues);
    chart.rowLabels(map.nodes);
  });
}

function eventRow(event) {
  const blamed = event.channels.filter((channel, rank) => rank === 0 || channel.share >= 0.05);
  const summary = element("summary", {},
    element("meter", { value: event.severity, title: "severity" }),
    element("span", {}, `severity ${event.severity.toFixed(2)}`),
    element("span", {}, `${event.when[0]} to ${event.when[1]} (${counted(event.end - event.start + 1, "row", "rows")})`),
    element("b", {}, blamed.map((channel) => `${channel.name} ${percent(channel.share)}`).join(", ")),
    element("span", { className: "reason" }, event.reason));
  const row = element("details", {}, summary);
  row.addEventListener("toggle", () => {
    row.replaceChildren(summary);
    if (!row.open) return;
    const margin = Math.max(event.end - event.start, 50), grid = element("div", { className: "grid" });
    const onclick = () => { zoom(event.start - margin, event.end + margin); byId("score").scrollIntoView({ block: "center" }); };
    row.append(element("p", { className: "hint" }, `Peak at ${event.when[2]}. `, element("button", { onclick }, "Zoom to this event")), grid);
    blamed.map((channel) => channelChart(grid, event, channel)).forEach((paint) => paint());
    for (const map of event.attention || []) attentionCharts(row, map);
  });
  return row;
}

function show(entity) {
  view.entity = entity;
  for (const other of data.entities) other.tableRow.classList.toggle("chosen", other === entity);
  byId("entity").textContent = entity.name;
  byId("label-key").hidden = !entity.labels;
  const binned = Math.ceil(entity.count / entity.rows.length), total = entity.spans.length, listed = entity.events.length;
  byId("reduced").textContent = binned > 1 ? `Each point is the highest of ${binned} rows.` : "";
  byId("event-count").textContent = listed < total ? `the ${listed} most severe of ${total}` : total || "none";
  byId("events").replaceChildren(...entity.events.map(eventRow));
  zoom(0, Infinity);
}

function overview() {
  const headings = ["Entity", "Events over time", "Rows", "Alerting", "Events", "Worst severity", ...data.metrics];
  byId("overview").append(element("tr", {}, ...headings.map((heading) => element("th", {}, heading))));
  for (const entity of data.entities) {
    entity.strip = element("canvas", { height: 1 });
    const worst = Math.max(0, ...entity.events.map((event) => event.severity));
    const metrics = data.metrics.map((_, index) => entity.metrics?.[index]?.toFixed(3) ?? "undefined");
    const cells = [entity.name, entity.strip, entity.count.toLocaleString("en"), percent(entity.alertRows / entity.count), entity.spans.length, worst.toFixed(2), ...metrics];
    const actions = { tabIndex: 0, onclick: () => show(entity), onkeydown: (press) => press.key === "Enter" && show(entity) };
    entity.tableRow = element("tr", actions, ...cells.map((cell) => element("td", {}, cell)));
    byId("overview").append(entity.tableRow);
  }
  for (const entity of data.entities) {
    const chart = new Chart(entity.strip, 14, [0, entity.count], { left: 0, bottom: 0 });
    chart.bands([[0, entity.count]], INK.grid);
    chart.bands(entity.spans, "#c2362b");
  }
  const sum = (of) => data.entities.reduce((total, entity) => total + of(entity), 0);
  byId("totals").textContent = [
    counted(data.entities.length, "entity", "entities"),
    counted(sum((entity) => entity.count), "row", "rows"),
    counted(sum((entity) => entity.spans.length), "event", "events"),
  ].join(" · ");
}

function listen() {
  const canvas = byId("score");
  let pressedAt = null;
  canvas.onpointerdown = (pointer) => { pressedAt = pointer.offsetX; canvas.setPointerCapture(pointer.pointerId); };
  canvas.onpointermove = (pointer) => {
    const { entity } = view, point = pointAt(view.chart.row(pointer.offsetX)), row = entity.rows[point];
    const [markRow, time] = mark(row);
    byId("readout").textContent = `${markRow === row ? "At" : "Near"} ${time}: score ${brief(entity.score[point])}, threshold ${brief(entity.threshold[point])}.`;
    if (pressedAt === null) return;
    draw();
    view.chart.bands([[pressedAt, pointer.offsetX].map((x) => view.chart.row(x)).sort((a, b) => a - b)], "#1f66b530");
  };
  canvas.onpointerup = (pointer) => {
    const [first, last] = [pressedAt, pointer.offsetX].map((x) => view.chart.row(x)).sort((a, b) => a - b);
    const dragged = pressedAt !== null && Math.abs(pointer.offsetX - pressedAt) > 4 && last > view.range[0] && last - first > 2;
    pressedAt = null;
    if (dragged) zoom(first, last); else draw();
  };
  canvas.ondblclick = byId("reset").onclick = () => zoom(0, Infinity);
  byId("log").onchange = window.onresize = draw;
}

overview();
listen();
if (data.entities.length) show(data.entities[0]);
