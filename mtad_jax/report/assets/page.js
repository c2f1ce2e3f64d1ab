// The page, over a source of data: the file's own, or a running service. The address says what is chosen.
// A source has `entityColumns`, `sortedBy`, `overview()`, `details(name, eventId)` and `findEvent(id)`. If it takes
// verdicts, `verdictOn(event)` gives the buttons.
const linkTo = (choice) => `#${new URLSearchParams(choice)}`;

class Page {
  constructor(source) {
    Object.assign(this, { source, entities: [], events: [], name: null, chosen: null, turn: 0 });
    const go = (choice) => this.go(choice);
    this.panel = new EntityPanel((event) => { location.hash = linkTo(event ? { event: event.id } : { entity: this.name }); }, source.verdictOn);
    this.entityTable = new SortedTable(byId("overview"), [
      { title: "Entity", key: (entity) => entity.name, cell: (entity) => element("span", { title: entity.name }, entity.name), className: "name" },
      ...source.entityColumns((name) => this.eventsOf(name)),
    ], { sortedBy: source.sortedBy, onChoice: (entity) => go({ entity: entity.name }), isChosen: (entity) => entity.name === this.name, whenEmpty: "No entities to show." });
    this.eventTable = new SortedTable(byId("events"), this.eventColumns(), {
      sortedBy: source.eventsSortedBy, onChoice: (event) => go({ event: event.id }), isChosen: (event) => event.id === this.chosen?.id, whenEmpty: "Nothing to show.",
    });
    for (const id of ["entity-filter", "event-filter", "kind-filter", "own-events"]) byId(id).oninput = () => this.list();
  }

  go(choice) {
    this.reveals = true;
    location.hash = linkTo(choice);
  }

  eventColumns() {
    const kind = (event) => element("span", {}, badge(event.kind), ...(event.open ? [badge("open", "text")] : []));
    return [
      // Open ones come first.
      { title: "Start", key: (event) => event.from + 1e12 * Boolean(event.open), cell: (event) => event.when[0] },
      { title: "Lasted", key: (event) => event.to - event.from, cell: (event) => event.lasted },
      ...(this.source.isFleet ? [{ title: "Entity", key: (event) => event.entity, cell: (event) => event.entity, className: "name" }] : []),
      { title: "Kind", key: (event) => event.kind, cell: kind },
      numberColumn("Severity", (event) => event.severity, (value) => value.toFixed(2)),
      { title: "Reason", key: (event) => event.reason, cell: (event) => event.reason, className: "wide" },
      ...(this.source.verdictOn ? [{ title: "Verdict", cell: this.source.verdictOn }] : []),
    ];
  }

  eventsOf(name) { return this.byEntity.get(name) || []; }

  list() {
    const [wanted, kind] = [byId("event-filter").value, byId("kind-filter").value];
    const events = byId("own-events").checked ? this.eventsOf(this.name) : this.events;
    this.entityTable.show(this.entities.filter((entity) => matches(entity.name, byId("entity-filter").value)));
    this.eventTable.show(events.filter((event) => (!kind || event.kind === kind) && matches([event.entity, event.kind, event.reason, ...event.channels, ...event.when].join(" "), wanted)));
  }

  async refresh() {
    const { entities, events, tiles, note } = await this.source.overview();
    Object.assign(this, { entities, events, byEntity: Map.groupBy(events, (event) => event.entity) });
    byId("tiles").replaceChildren(...tiles.map(([label, value, colour = "text"]) => inked(element("div", { className: "tile" }, element("b", {}, value), label), colour)));
    byId("event-note").textContent = note || "";
    const listed = [...byId("kind-filter").options].map((option) => option.value);
    for (const kind of new Set(events.map((event) => event.kind))) if (!listed.includes(kind)) byId("kind-filter").append(new Option(kind));
    this.list();
    await this.follow();
  }

  async follow() {
    const turn = ++this.turn, choice = new URLSearchParams(location.hash.slice(1));
    const event = choice.has("event") ? await this.source.findEvent(Number(choice.get("event"))) : null;
    const name = event?.entity ?? choice.get("entity") ?? this.name ?? this.entityTable.items[0]?.name ?? null;
    const details = name === null ? { payload: null, events: [] } : await this.source.details(name, event);
    if (turn !== this.turn) return;
    Object.assign(this, { name, chosen: event && { ...event, ...details.closeUp } });
    this.list();
    byId("charts").hidden = name === null;
    await this.panel.show(name, details.payload, details.events, this.chosen, choice.has("event") && !event ? "That event isn't here, or is no longer kept." : details.note);
    if (this.reveals) byId("charts").scrollIntoView({ block: event ? "start" : "nearest" });
    this.reveals = false;
  }
}

async function openPage(source) {
  byId("fleet").hidden = !source.hasOverview;
  byId("own-label").hidden = !source.isFleet;
  const page = new Page(source);
  followTheme(() => page.panel.draw());
  await loadPlotly();
  page.reveals = location.hash.startsWith("#event=");
  onhashchange = () => page.follow();
  let width = innerWidth;
  onresize = () => { if (innerWidth !== width) page.panel.draw(); width = innerWidth; };
  return page;
}
