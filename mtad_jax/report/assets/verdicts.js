// Verdicts on a report's events, and the labels file that `mtad tune` takes. The browser keeps them where it may.
const VERDICTS = ["real", "harmless"];

class Verdicts {
  constructor({ key, events, hasEntities }, onChange) {
    Object.assign(this, { key: `mtad-verdicts-${key}`, events: events.filter((event) => event.kind === "anomaly"), hasEntities, onChange });
    this.given = new Map(JSON.parse(stored((store) => store.getItem(this.key)) || "[]"));
    byId("download").onclick = () => this.download();
    this.count();
  }

  buttons(ids) {
    return verdictButtons(VERDICTS, (verdict) => ids.every((id) => this.given.get(id) === verdict), (verdict) => this.give(ids, verdict));
  }

  give(ids, verdict) {
    for (const id of ids) if (verdict) this.given.set(id, verdict); else this.given.delete(id);
    stored((store) => store.setItem(this.key, JSON.stringify([...this.given])));
    this.count();
    this.onChange();
  }

  count() {
    const [real, harmless] = VERDICTS.map((verdict) => whole([...this.given.values()].filter((given) => given === verdict).length));
    byId("verdict-bar").hidden = !this.events.length;
    byId("verdict-count").textContent = this.given.size ? `${real} real and ${harmless} harmless so far.` : "Mark incidents, or the events below, as real or harmless.";
    byId("download").disabled = !this.given.size;
  }

  // An apostrophe keeps a spreadsheet from running a name as a formula, and `mtad tune` drops it.
  get csv() {
    const quoted = (text) => (/[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
    const lines = this.events.filter((event) => this.given.has(event.id)).sort((a, b) => a.from - b.from)
      .map((event) => [event.entity.replace(/^[=+\-@']/, "'$&"), ...event.when, this.given.get(event.id)]);
    return [["entity", "start", "end", "verdict"], ...lines].map((cells) => `${cells.slice(this.hasEntities ? 0 : 1).map(quoted).join(",")}\n`).join("");
  }

  download() {
    const href = URL.createObjectURL(new Blob([this.csv], { type: "text/csv" }));
    element("a", { href, download: "verdicts.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  }
}
