// The report's source: the data in the file itself.
function reportSource(data, verdicts) {
  const { entities, events, metrics } = data, sum = (of) => entities.reduce((total, entity) => total + of(entity), 0);
  const worst = new Map(), ends = (end) => entities.map((entity) => entity.clock.x.at(end));
  for (const event of events) worst.set(event.entity, Math.max(worst.get(event.entity) ?? 0, event.severity ?? 0));
  const span = [Math.min(...ends(0)), Math.max(...ends(-1))], eventCount = sum((entity) => entity.eventCount);
  const isFleet = entities.length !== 1 || worst.size > 1;
  const counted = (noun, count, colour) => [count === 1 ? noun : `${noun}s`, whole(count), colour];
  const tiles = [
    ...(isFleet ? [["entities", whole(entities.length)]] : []),
    counted("row", sum((entity) => entity.count)),
    ["of the rows alert", percent(sum((entity) => entity.alertRows) / (sum((entity) => entity.count) || 1))],
    ...(data.incidentCount < eventCount ? [counted("incident", data.incidentCount, "anomaly")] : []),
    counted("event", eventCount, eventCount ? "anomaly" : "good"),
    counted("condition", data.found - eventCount, data.found > eventCount ? "threshold" : "good"),
  ];
  return {
    isFleet, hasOverview: isFleet || metrics.length > 0, sortedBy: "Worst", eventsSortedBy: "Severity",
    entityColumns: (eventsOf) => [
      { title: "Over time", cell: (entity) => strip(eventsOf(entity.name), entity.clock.kind === "date" ? span : [entity.clock.x[0], entity.clock.x.at(-1)]), className: "strip" },
      numberColumn("Rows", (entity) => entity.count, whole, "minor"),
      numberColumn("Alerting", (entity) => entity.alertRows / entity.count, percent, "minor"),
      numberColumn("Events", (entity) => entity.eventCount),
      numberColumn("Conditions", (entity) => entity.conditionCount, whole, "minor"),
      numberColumn("Worst", (entity) => worst.get(entity.name) ?? 0, (value) => value.toFixed(2)),
      ...metrics.map((title, at) => numberColumn(title, (entity) => entity.metrics?.[at], (value) => value.toFixed(3), "minor")),
    ],
    overview: () => ({ entities, events, tiles, note: events.length < data.found && `the ${whole(events.length)} worst of ${whole(data.found)}` }),
    verdictOn: (event) => (event.kind === "anomaly" ? verdicts.buttons([event.id]) : ""),
    findEvent: (id) => events.find((event) => event.id === id),
    details(name) {
      const payload = entities.find((entity) => entity.name === name) ?? null;
      return { payload, events: events.filter((event) => event.entity === name), note: !payload && "This entity has no scored rows." };
    },
  };
}

// An incident opens its worst event, and a verdict on it is one on each of its events.
function incidentTable({ incidents, incidentCount }, page, verdicts) {
  const some = (names, count) => names.join(", ") + (count > names.length ? ` and ${whole(count - names.length)} more` : "");
  byId("incident-section").hidden = !incidents.length;
  byId("incident-note").textContent = "events that overlap and blame the same channels" + (incidents.length < incidentCount ? `; the ${whole(incidents.length)} largest of ${whole(incidentCount)}` : "");
  const entities = { title: "Entities", key: (incident) => incident.entityCount, cell: (incident) => some(incident.entities, incident.entityCount), className: "names" };
  return new SortedTable(byId("incidents"), [
    { title: "Start", key: (incident) => incident.from, cell: (incident) => incident.when },
    { title: "Lasted", key: (incident) => incident.to - incident.from, cell: (incident) => incident.lasted },
    ...(page.source.isFleet ? [entities] : []),
    { title: "Channels", key: (incident) => incident.channels.join(), cell: (incident) => incident.channels.join(", "), className: "names" },
    { title: "Reason", key: (incident) => incident.reason, cell: (incident) => incident.reason, className: "wide" },
    { title: "Verdict", cell: (incident) => (incident.events.length ? verdicts.buttons(incident.events) : "") },
  ], {
    sortedBy: page.source.isFleet ? "Entities" : "Lasted", whenEmpty: "", isChosen: () => false,
    onChoice: (incident) => page.go(incident.events.length ? { event: incident.events[0] } : { entity: incident.entities[0] }),
  });
}

async function openReport(data) {
  const verdicts = new Verdicts(data, () => { page.list(); page.panel.describe(page.chosen); incidents.show(data.incidents); });
  const page = await openPage(reportSource(data, verdicts)), incidents = incidentTable(data, page, verdicts);
  incidents.show(data.incidents);
  await page.refresh();
}

openReport(JSON.parse(byId("data").textContent));
