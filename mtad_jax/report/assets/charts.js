// The figures, in Plotly. Places on the time axis are seconds, or rows for a table without times.
const MOST_POINTS = 3000, LANE_HEIGHT = 18, HEAT_ROW_HEIGHT = 13, RIGHT_MARGIN = 8;

async function loadPlotly() {
  const unpacked = new Blob([bytes(byId("plotly").textContent)]).stream().pipeThrough(new DecompressionStream("gzip"));
  document.head.append(element("script", { textContent: await new Response(unpacked).text() }));
}

// Plotly reads a little HTML in its labels.
const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const shortened = (name, most) => asText(name.length > most ? `${name.slice(0, most / 2 - 1)}…${name.slice(-most / 2)}` : name);

class Clock {
  constructor(clock) {
    Object.assign(this, clock, { isTime: clock.kind === "date" || clock.kind === "clock" });
  }

  place(row) {
    const after = Math.min(Math.max(firstWhere(this.rows, (knot) => knot >= row), 1), this.rows.length - 1);
    const before = Math.max(after - 1, 0), share = (row - this.rows[before]) / (this.rows[after] - this.rows[before] || 1);
    return this.x[before] + share * (this.x[after] - this.x[before]);
  }

  get whole() { return this.x.at(-1) > this.x[0] ? [this.x[0], this.x.at(-1)] : [this.x[0] - 5, this.x[0] + 5]; }

  get step() { return this.place(1) - this.place(0) || 1; }

  // As text without a zone, because Plotly would take a number for the browser's local time.
  onAxis(place) { return this.isTime ? new Date(place * 1000).toISOString().slice(0, -1) : place; }

  fromAxis(value) {
    if (!this.isTime) return value;
    const [day, time = "00"] = value.split(/[ T]/), [hours, minutes = 0, seconds = 0] = time.split(":").map(Number);
    return Date.parse(day) / 1000 + 3600 * hours + 60 * minutes + seconds;
  }

  axis(range) {
    const formats = this.kind === "clock" ? { tickformat: "%H:%M:%S", hoverformat: "%H:%M:%S" } : {};
    return axis({ type: this.isTime ? "date" : "linear", range: range.map((place) => this.onAxis(place)), fixedrange: false, tickangle: 0, ...formats });
  }

  // The points within the range, each the one of its bin that `weight` favours, with a null at every break in time.
  points(rows, range, weight) {
    const first = Math.max(firstWhere(rows, (row) => this.place(row) >= range[0]) - 1, 0);
    const stop = Math.min(firstWhere(rows, (row) => this.place(row) > range[1]) + 1, rows.length);
    const width = Math.ceil((stop - first) / MOST_POINTS), chosen = [], x = [];
    for (let start = first, stretch = null; start < stop; start += width) {
      let best = start;
      for (let at = start + 1; at < Math.min(start + width, stop); at++) if (weight(at) > weight(best)) best = at;
      const own = firstWhere(this.breaks, (row) => row >= rows[best]);
      if (stretch !== null && own !== stretch) { chosen.push(null); x.push(x.at(-1)); }
      stretch = own;
      chosen.push(best);
      x.push(this.onAxis(this.place(rows[best])));
    }
    const of = (value) => chosen.map((at) => (at !== null && Number.isFinite(value(at)) ? value(at) : null));
    return { x, of };
  }
}

function axis(own) {
  return { gridcolor: ink("rule"), zeroline: false, fixedrange: true, tickfont: { size: 11 }, ...own };
}

function plot(node, traces, layout) {
  const look = {
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", showlegend: false, width: node.clientWidth,
    font: { family: "system-ui, sans-serif", color: ink("muted") }, hovermode: "x unified",
    hoverlabel: { bgcolor: ink("panel"), bordercolor: ink("rule"), font: { color: ink("text") } },
    // A finger should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  return Plotly.react(node, traces, { ...look, ...layout }, { displayModeBar: false, doubleClick: false, showTips: false });
}

const line = (name, x, y, colour, own) => ({
  name, x, y, mode: x.length > 2 ? "lines" : "lines+markers", line: { color: ink(colour), width: 1.4 }, hovertemplate: "%{y:.5~g}", ...own,
});

// Upright bands over a panel's whole height. Each is at least two pixels wide.
function bands(clock, spans, range, node, yaxis) {
  const pad = Math.max(clock.step / 2, (range[1] - range[0]) / Math.max(node.clientWidth, 1)), x = [], y = [];
  for (const [from, to] of spans) if (to >= range[0] && from <= range[1]) {
    x.push(...[from - pad, from - pad, to + pad, to + pad, from - pad].map((place) => clock.onAxis(place)), null);
    y.push(0, 1, 1, 0, 0, null);
  }
  return { x, y, yaxis, mode: "none", fill: "toself", fillcolor: ink("alert"), hoverinfo: "skip" };
}

function matrix({ bytes: packed, width, height }, level) {
  const levels = bytes(packed);
  return Array.from({ length: height }, (_, row) => Array.from(levels.subarray(row * width, (row + 1) * width), (one) => level(one / 255)));
}

const leftMargin = () => (isNarrow() ? 72 : 130);

// The score, a lane for each kind of event, and each channel's contribution, over one time axis.
function drawTimeline(node, entity, lanes, range, log, chosen) {
  const { clock, heat, score, threshold, heatChannels } = entity, { x, of } = clock.points(entity.rows, range, (at) => score[at]);
  const heights = [isNarrow() ? 150 : 210, LANE_HEIGHT * Math.max(lanes.length, 1), HEAT_ROW_HEIGHT * heatChannels.length], gap = 8;
  const total = heights[0] + heights[1] + heights[2] + 2 * gap;
  const domain = (below, height) => [below / total, Math.min((below + height) / total, 1)];
  const named = (names) => ({
    tickvals: names.map((_, at) => at), ticktext: names.map((name) => shortened(name, isNarrow() ? 8 : 16)), range: [names.length - 0.5, -0.5], showgrid: false,
  });
  const laneTraces = lanes.map(({ spans, colour }, lane) => ({
    x: spans.flatMap((span) => [...span.map((place) => clock.onAxis(place)), null]), y: spans.flatMap(() => [lane, lane, null]),
    yaxis: "y3", mode: "lines+markers", hoverinfo: "skip", line: { color: ink(colour), width: 9 },
    marker: { symbol: "line-ns", size: 6.5, line: { color: ink(colour), width: 3 } },
  }));
  const edges = Array.from({ length: heat.width + 1 }, (_, at) => clock.onAxis(clock.place(Math.min(at * heat.step, entity.count) - 0.5)));
  const traces = [
    bands(clock, entity.alerts, range, node, "y"),
    line("score", x, of((at) => score[at]), "score", { yaxis: "y2" }),
    line("threshold", x, of((at) => threshold[at]), "threshold", { yaxis: "y2" }),
    ...laneTraces,
    { type: "heatmap", x: edges, z: matrix(heat, (level) => level ** 2), yaxis: "y4", zmin: 0, zmax: 1, showscale: false, hoverinfo: "skip",
      colorscale: [[0, ink("panel")], [1, ink("heat")]] },
  ];
  const outline = chosen && {
    type: "rect", xref: "x", yref: "paper", y0: 0, y1: 1, line: { color: ink("muted"), width: 1, dash: "dot" },
    x0: clock.onAxis(chosen.from - clock.step / 2), x1: clock.onAxis(chosen.to + clock.step / 2),
  };
  return plot(node, traces, {
    height: total + 46, margin: { l: leftMargin(), r: RIGHT_MARGIN, t: 6, b: 40 }, shapes: outline ? [outline] : [],
    xaxis: { ...clock.axis(range), anchor: "y4" },
    yaxis: axis({ domain: domain(total - heights[0], heights[0]), range: [0, 1], visible: false }),
    yaxis2: axis({ overlaying: "y", type: log ? "log" : "linear", rangemode: "tozero", tickmode: "auto", nticks: 6 }),
    yaxis3: axis({ domain: domain(heights[2] + gap, heights[1]), ...named(lanes.map((lane) => lane.name)) }),
    yaxis4: axis({ domain: domain(0, heights[2]), ...named(heatChannels) }),
  });
}

function drawChannel(node, curve, clock, range, spans) {
  const [actual, low, high] = [curve.actual, curve.low, curve.high].map(floats).map((values) => (at) => curve.base + values[values.length > 1 ? at : 0]);
  const { x, of } = clock.points(integers(curve.rows), range, (at) => Math.abs(actual(at) - (low(at) + high(at)) / 2));
  const readings = of(actual), isAlone = (_, at) => readings[at] !== null && readings[at - 1] == null && readings[at + 1] == null;
  const edge = { yaxis: "y2", line: { width: 1, color: ink("usual") }, connectgaps: true };
  const traces = [
    bands(clock, spans, range, node, "y"),
    line("usual from", x, of(low), "usual", edge),
    line("usual to", x, of(high), "usual", { ...edge, fill: "tonexty", fillcolor: ink("usual") }),
    line("reading", x, readings, "score", { yaxis: "y2" }),
    { x: x.filter(isAlone), y: readings.filter(isAlone), yaxis: "y2", mode: "markers", marker: { size: 3, color: ink("score") }, hoverinfo: "skip" },
  ];
  return plot(node, traces, {
    height: 150, margin: { l: 56, r: RIGHT_MARGIN, t: 4, b: 38 }, xaxis: clock.axis(range),
    yaxis: axis({ range: [0, 1], visible: false }), yaxis2: axis({ overlaying: "y", tickmode: "auto", nticks: 5, exponentformat: "SI" }),
  });
}

function drawAttention(node, map, index) {
  const isChange = index === 2, level = isChange ? (one) => (2 * one - 1) * map.change : (one) => one * map.top;
  const scale = isChange
    ? { zmin: -map.change, zmax: map.change, colorscale: [[0, ink("score")], [0.5, ink("panel")], [1, ink("heat")]] }
    : { zmin: 0, zmax: map.top, colorscale: [[0, ink("panel")], [1, ink("score")]] };
  const ticks = map.nodes.map((_, at) => at).filter((at) => at % Math.ceil(map.nodes.length / 14) === 0);
  return plot(node, [{ type: "heatmap", z: matrix(map.shades[index], level), showscale: false, hovertemplate: "%{z:.3f}<extra></extra>", ...scale }], {
    height: node.clientWidth - 92, margin: { l: 96, r: 4, t: 4, b: 4 }, hovermode: "closest", xaxis: axis({ visible: false }),
    yaxis: axis({ autorange: "reversed", showgrid: false, tickvals: ticks, ticktext: ticks.map((at) => shortened(map.nodes[at], 12)) }),
  });
}

function clearFigures(parent) {
  for (const figure of parent.querySelectorAll(".js-plotly-plot")) Plotly.purge(figure);
  parent.replaceChildren();
}
