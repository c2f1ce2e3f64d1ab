// The dashboard's source: the service that sent the page.
const REFRESH_SECONDS = 4;
const utc = (place) => new Date(place * 1000).toISOString().slice(0, 19).replace("T", " ");

async function ask(route, query = {}, content = null) {
  // Without the address's user and password, which fetch refuses.
  const address = new URL(`api/v1/${route}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const sent = content && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(content) };
  // Under the page's own policy, a browser would name no origin for a POST, and the service would refuse it.
  const answer = await fetch(address, { signal: AbortSignal.timeout(20000), referrerPolicy: "same-origin", ...sent });
  if (!answer.ok) throw new Error((await answer.json().catch(() => ({}))).error || `it answered ${answer.status}`);
  return answer.json();
}

function placedEvent(event) {
  const [from, to] = [event.start, event.last].map((time) => Date.parse(time) / 1000);
  return { ...event, from, to, when: [utc(from), utc(to)] };
}

function showProblems(problems, notices = []) {
  const paragraph = (className) => (text) => element("p", { className }, text);
  byId("problems").replaceChildren(...problems.map(paragraph("warning")), ...notices.map(paragraph("warning mild")));
}

function stateBadges(entity) {
  const kinds = entity.open.map((kind) => badge(kind));
  return element("span", {}, ...(kinds.length ? kinds : [entity.has_model ? badge("ok", "good") : badge("learning", "muted")]));
}

function liveSource(onVerdict) {
  let span = [0, 1], unsaved = [];
  async function give(event, verdict) {
    try {
      await ask(`events/${event.id}/verdict`, {}, { verdict });
      unsaved = [];
    } catch (error) {
      showProblems(unsaved = [`The verdict wasn't saved: ${error.message}`]);
      scrollTo(0, 0);
    }
    await onVerdict();
  }
  const urgency = (entity) => 2 * entity.open.includes("anomaly") + Math.min(entity.open.length, 1) + Math.tanh(entity.ratio ?? 0) / 2;
  return {
    isFleet: true, hasOverview: true, sortedBy: "State", eventsSortedBy: "Start",
    entityColumns: (eventsOf) => [
      { title: "State", key: urgency, cell: stateBadges },
      numberColumn("Score / threshold", (entity) => entity.ratio, (value) => value.toFixed(2)),
      { title: "Recent events", cell: (entity) => strip(eventsOf(entity.name), span), className: "strip minor" },
      numberColumn("Last row (UTC)", (entity) => entity.last, utc, "minor"),
    ],
    verdictOn: (event) => verdictButtons(Object.keys(MEANINGS), (verdict) => event.verdict === verdict, (verdict) => give(event, verdict)),
    async overview() {
      const [status, open, recent] = await Promise.all([ask("status"), ask("events", { open: true, limit: 1000 }), ask("events", { limit: 500 })]);
      const { entities } = status, events = [...new Map([...recent.events, ...open.events].map((event) => [event.id, placedEvent(event)])).values()];
      const count = (holds) => entities.filter(holds).length, latest = Math.max(0, ...entities.map((entity) => entity.last ?? 0));
      const alerting = count((entity) => entity.open.includes("anomaly")), troubled = count((entity) => entity.open.some((kind) => kind !== "anomaly"));
      span = [latest - status.keep_seconds, latest];
      showProblems([...unsaved, ...status.problems], status.notices);
      const tiles = [
        ["entities scored", whole(count((entity) => entity.has_model))],
        ["alerting now", whole(alerting), alerting ? "anomaly" : "good"],
        ["with a condition", whole(troubled), troubled ? "threshold" : "good"],
        ["latest row, UTC", latest ? utc(latest).slice(11) : "none yet"],
      ];
      return { entities, events, tiles, note: `${recent.next ? "open and recent ones; " : ""}times are UTC` };
    },
    findEvent: async (id) => (Number.isSafeInteger(id) ? (await ask("events", { id })).events.map(placedEvent)[0] : undefined),
    async details(name, event) {
      const [charts, { events }] = await Promise.all([ask("charts", { entity: name, ...(event && { event: event.id }) }), ask("events", { entity: name, limit: 500 })]);
      const first = charts.entity?.clock.x[0] ?? 0;
      return { payload: charts.entity, note: charts.note, closeUp: { curves: charts.curves }, events: events.map(placedEvent).filter((one) => one.to >= first) };
    },
  };
}

const opened = openPage(liveSource(() => opened.then((page) => page.refresh()).catch(() => {})));
opened.then(async (page) => {
  let isPressed = false; // a redraw would cut a drag or a selection short
  for (const change of ["pointerdown", "pointerup", "pointercancel"]) addEventListener(change, () => { isPressed = change === "pointerdown"; }, true);
  for (let isFirst = true; ; isFirst = false) {
    try {
      if (isFirst || !(document.hidden || isPressed || getSelection().toString())) await page.refresh();
    } catch (error) {
      showProblems([`The service can't be reached (${error.message}). What you see may be out of date.`]);
    }
    await new Promise((resume) => setTimeout(resume, 1000 * REFRESH_SECONDS));
  }
});
