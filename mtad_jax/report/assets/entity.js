// One entity's panel: the chosen event, the timeline, and the channels.
const FIRST_CHANNELS = 8, CLICK_REACH = 8;

function unpacked(payload) {
  const clock = new Clock(payload.clock), placed = (spans) => spans.map((span) => span.map((row) => clock.place(row)));
  return {
    ...payload, clock, rows: integers(payload.rows), score: floats(payload.score), threshold: floats(payload.threshold),
    alerts: placed(payload.spans), labelled: payload.labels && placed(payload.labels.map(([start, stop]) => [start, stop - 1])),
  };
}

class EntityPanel {
  constructor(onChoice, verdictOn = () => "") {
    Object.assign(this, { onChoice, verdictOn, entity: null, events: [], chosen: null, zoom: null, allChannels: false });
    byId("log").onchange = byId("channel-filter").oninput = () => this.draw();
    byId("more-channels").onclick = () => { this.allChannels = !this.allChannels; this.draw(); };
    byId("reset").onclick = () => this.showAll();
    this.listenForClicks(byId("score"));
  }

  showAll() {
    this.zoom = null;
    if (this.chosen) this.onChoice(null); else this.draw();
  }

  // `payload` is null for an entity without rows to draw. A zoom outlasts new rows, but not a new choice.
  show(name, payload, events, chosen, note) {
    if (name !== this.name || chosen?.id !== this.chosen?.id) this.zoom = null;
    Object.assign(this, { name, events, chosen, entity: payload && unpacked(payload) });
    byId("entity").textContent = name ?? "";
    Object.assign(byId("nothing"), { textContent: note || "", hidden: !note });
    Object.assign(byId("learnt"), { textContent: payload?.learnt ?? "", hidden: !payload?.learnt });
    byId("drawn").hidden = !payload;
    this.describe(chosen);
    return this.draw();
  }

  describe(event) {
    const card = Object.assign(byId("chosen"), { hidden: !event });
    if (!event) return;
    const blamed = event.channels.map((name, rank) => (event.shares.length ? `${name} ${percent(event.shares[rank])}` : name))
      .filter((_, rank) => rank === 0 || !(event.shares[rank] < 0.02));
    const facts = [event.open ? `since ${event.when[0]}` : `${event.when[0]} to ${event.when[1]}`, event.lasted, event.severity != null && `severity ${event.severity.toFixed(2)}`];
    inked(card, event.kind).replaceChildren(
      element("div", { className: "bar" },
        element("span", {}, badge(event.kind), " ", facts.filter(Boolean).join(" · ")),
        this.verdictOn(event), element("a", { href: `#event=${event.id}` }, "Link"), element("button", { onclick: () => this.showAll() }, "Close")),
      element("p", { className: "reason" }, event.reason),
      element("p", { className: "muted" }, blamed.join(", ")));
  }

  get range() {
    if (this.zoom) return this.zoom;
    const { clock } = this.entity, [first, last] = clock.whole, { chosen } = this;
    const end = Math.max(last, ...this.events.filter((event) => event.kind === "silent").map((event) => event.to));
    if (!chosen || chosen.to < first) return [first, end];
    const margin = Math.max((chosen.to - chosen.from) / 2, 30 * clock.step);
    return [Math.max(chosen.from - margin, Math.min(first, chosen.from)), Math.min(chosen.to + margin, end + clock.step)];
  }

  get lanes() {
    const kinds = Map.groupBy(this.events, (event) => event.kind), { labelled } = this.entity;
    const lanes = [...kinds].sort().map(([name, events]) => ({ name, colour: name, spans: events.map((event) => [event.from, event.to]) }));
    return labelled ? [...lanes, { name: "labelled", colour: "text", spans: labelled }] : lanes;
  }

  async draw() {
    const { entity } = this, timeline = byId("score");
    if (!entity) return;
    const binned = Math.ceil(entity.count / entity.rows.length);
    byId("label-key").hidden = !entity.labelled;
    byId("hint").textContent = `${isNarrow() ? "Tap" : "Drag to zoom, and click"} an event to open it. A channel is reddest where it alone reaches the threshold.`
      + (binned > 1 ? ` Each point is the highest of ${binned} rows.` : "");
    await drawTimeline(timeline, entity, this.lanes, this.range, byId("log").checked, this.chosen);
    this.followZoom(timeline);
    await Promise.all([...this.drawChannels(), ...this.drawAttention()]);
  }

  followZoom(figure) {
    figure.removeAllListeners("plotly_relayout");
    figure.on("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change)) return;
      this.zoom = [0, 1].map((end) => this.entity.clock.fromAxis(change[`xaxis.range[${end}]`]));
      this.draw();
    });
  }

  // An event's own curves have more points than the entity's.
  get curves() {
    const { chosen, entity } = this, wanted = byId("channel-filter").value, close = (!this.zoom && chosen?.curves) || [];
    const rank = (curve) => (chosen?.channels.includes(curve.name) ? chosen.channels.indexOf(curve.name) : Infinity);
    const others = entity.curves.filter((curve) => !close.some((one) => one.name === curve.name));
    return [...close, ...others].sort((a, b) => rank(a) - rank(b) || 0).filter((curve) => matches(curve.name, wanted));
  }

  drawChannels() {
    const { entity, chosen, curves } = this, parent = byId("channels");
    const fewest = chosen || isNarrow() ? FIRST_CHANNELS / 2 : FIRST_CHANNELS, shown = this.allChannels ? curves : curves.slice(0, fewest);
    Object.assign(byId("more-channels"), { hidden: curves.length <= fewest, textContent: this.allChannels ? "Show fewer" : `Show all ${curves.length}` });
    byId("channel-note").textContent = entity.curves.length < entity.channelCount ? `These ${entity.curves.length} of the ${whole(entity.channelCount)} channels contribute most.` : "";
    for (const spare of [...parent.children].slice(shown.length)) { clearFigures(spare); spare.remove(); }
    while (parent.children.length < shown.length) parent.append(element("div", {}, element("h4", {}), element("div", {})));
    return shown.map(async (curve, at) => {
      const [heading, figure] = parent.children[at].children, share = chosen?.shares[chosen.channels.indexOf(curve.name)];
      heading.replaceChildren(curve.name + (curve.unit ? ` (${curve.unit})` : ""), element("small", { className: "muted" }, share ? ` ${percent(share)} of the score` : ""));
      await drawChannel(figure, curve, entity.clock, this.range, chosen ? [[chosen.from, chosen.to]] : entity.alerts);
      this.followZoom(figure);
    });
  }

  drawAttention() {
    clearFigures(byId("attention"));
    return (this.chosen?.attention || []).flatMap((map) => {
      const titles = ["before the event", `during it (strongest: ${brief(map.top)})`, `change (red: up to +${brief(map.change)})`];
      const figures = titles.map(() => element("div", {}));
      byId("attention").append(
        element("h3", {}, `${map.name} `, element("small", { className: "muted" }, "each row attends to the columns, which are in the same order")),
        element("div", { className: "maps" }, ...figures.map((figure, at) => element("div", {}, element("small", { className: "muted" }, titles[at]), figure))));
      return figures.map((figure, at) => drawAttention(figure, map, at));
    });
  }

  // The nearest event, and of several the shortest, since a long one can be reached elsewhere.
  eventAt(pixel, width) {
    const [first, last] = this.range, perPixel = (last - first) / (width - leftMargin() - RIGHT_MARGIN);
    const place = first + (pixel - leftMargin()) * perPixel;
    const near = this.events.filter((event) => Math.max(event.from - place, place - event.to) <= CLICK_REACH * perPixel);
    const distance = (event) => Math.max(event.from - place, place - event.to, 0);
    return near.sort((a, b) => distance(a) - distance(b) || a.to - a.from - (b.to - b.from))[0];
  }

  // Plotly reports only clicks on a point, and covers the page while a button is down.
  listenForClicks(figure) {
    let pressed = null;
    figure.addEventListener("pointerdown", (pointer) => { pressed = pointer; }, true);
    addEventListener("pointerup", (pointer) => {
      const isClick = pressed && Math.hypot(pointer.clientX - pressed.clientX, pointer.clientY - pressed.clientY) < 5;
      const box = figure.getBoundingClientRect(), event = isClick && this.eventAt(pointer.clientX - box.left, box.width);
      pressed = null;
      if (event) this.onChoice(event);
    }, true);
  }
}
