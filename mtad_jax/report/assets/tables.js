// A table that sorts by any heading, and shows a long list a part at a time.
const ROWS_AT_ONCE = 100;

// A column has a `title`, a `cell` and, if it sorts, a `key`. Numbers sort from the largest first.
class SortedTable {
  constructor(parent, columns, { sortedBy, onChoice, isChosen, whenEmpty }) {
    Object.assign(this, { columns, onChoice, isChosen, whenEmpty, items: [], shown: ROWS_AT_ONCE, sortedBy, reversed: false });
    this.headings = columns.map((column) => element("th", { className: column.className || "" },
      column.key ? element("button", { onclick: () => this.sort(column.title) }, column.title) : column.title));
    this.body = element("tbody", {});
    this.foot = element("p", { className: "table-foot" });
    const table = element("table", {}, element("thead", {}, element("tr", {}, ...this.headings)), this.body);
    parent.replaceChildren(element("div", { className: "scroll" }, table), this.foot);
  }

  sort(title) {
    [this.reversed, this.sortedBy] = [title === this.sortedBy && !this.reversed, title];
    this.show(this.items);
  }

  sorted(items) {
    const column = this.columns.find((one) => one.title === this.sortedBy), byText = new Intl.Collator("en", { numeric: true });
    const isText = items.length > 0 && typeof column.key(items[0]) === "string";
    const compare = (a, b) => (isText ? byText.compare(a, b) : b - a) * (this.reversed ? -1 : 1);
    this.headings.forEach((heading, at) => {
      heading.ariaSort = this.columns[at] !== column ? null : isText === this.reversed ? "descending" : "ascending";
    });
    return [...items].sort((a, b) => compare(column.key(a), column.key(b)));
  }

  row(item) {
    const actions = { tabIndex: 0, onclick: () => this.onChoice(item), onkeydown: (press) => press.key === "Enter" && this.onChoice(item) };
    const cells = this.columns.map((column) => element("td", { className: column.className || "" }, column.cell(item)));
    return element("tr", { ...actions, className: this.isChosen(item) ? "chosen" : "" }, ...cells);
  }

  show(items) {
    this.items = this.sorted(items);
    const focused = [...this.body.children].indexOf(document.activeElement), left = items.length - this.shown;
    this.body.replaceChildren(...this.items.slice(0, this.shown).map((item) => this.row(item)));
    this.body.children[focused]?.focus({ preventScroll: true });
    const onclick = () => { this.shown += 5 * ROWS_AT_ONCE; this.show(this.items); };
    this.foot.replaceChildren(left > 0 ? element("button", { onclick }, `Show more of the other ${whole(left)}`) : items.length ? "" : this.whenEmpty);
  }
}

const numberColumn = (title, key, format = whole, className = "") => ({
  title, key: (item) => key(item) ?? -1, cell: (item) => (key(item) == null ? "" : format(key(item))), className: `number ${className}`,
});

// Where in the time from `first` to `last` the events lie.
function strip(events, [first, last]) {
  const at = (place) => 100 * Math.min(Math.max((place - first) / (last - first || 1), 0), 0.995);
  const marks = events.filter((event) => event.to >= first).slice(0, 200).sort((a, b) => (a.kind === "anomaly") - (b.kind === "anomaly")).map((event) => {
    const mark = inked(element("i", { title: `${event.kind}: ${event.reason}` }), event.kind);
    Object.assign(mark.style, { left: `${at(event.from)}%`, width: `${at(event.to) - at(event.from)}%` });
    return mark;
  });
  return element("div", { className: "track" }, ...marks);
}
