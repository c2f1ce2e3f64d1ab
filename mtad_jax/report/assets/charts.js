// Drawing on canvases. Nothing here knows what the numbers mean.
const INK = { score: "#1f66b5", threshold: "#d9730d", event: "#f6c9c5", label: "#1c2530", axis: "#5b6775", grid: "#e6eaee", usual: "#8fb89a80" };

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const floats = (text) => new Float32Array(bytes(text).buffer);
const brief = (value) => String(Number(value.toPrecision(4)));

// Text goes in as text nodes only, so that no name can become markup.
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function extent(arrays, accept = Number.isFinite) {
  let low = Infinity, high = -Infinity;
  for (const array of arrays) for (const value of array) if (accept(value)) {
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  return low <= high ? [low, high] : [0.1, 1];
}

class Chart {
  constructor(canvas, height, [first, last], { left = 110, bottom = 20 } = {}) {
    const width = canvas.clientWidth;
    canvas.style.height = `${height}px`;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.pen.font = "11px system-ui, sans-serif";
    Object.assign(this, { first, last, left, right: width - 1, top: bottom ? 6 : 0, bottom: height - bottom });
  }

  x(row) { return this.left + (row - this.first) / Math.max(this.last - this.first, 1) * (this.right - this.left); }

  row(x) { return this.first + (x - this.left) / (this.right - this.left) * (this.last - this.first); }

  text(words, x, y, align) {
    Object.assign(this.pen, { fillStyle: INK.axis, textAlign: align, textBaseline: "middle" });
    this.pen.fillText(words, x, y);
  }

  clipped(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, 0, this.right - this.left, this.bottom + 1);
    this.pen.clip();
    draw(this.pen);
    this.pen.restore();
  }

  yAxis([low, high], log) {
    const [to, from] = log ? [(value) => Math.log(Math.max(value, low)), Math.exp] : [Number, Number];
    const span = to(high) - to(low) || 1;
    this.y = (value) => this.bottom - (to(value) - to(low)) / span * (this.bottom - this.top);
    for (let tick = 0; tick <= 3; tick++) {
      const value = from(to(low) + span * tick / 3);
      this.pen.fillStyle = INK.grid;
      this.pen.fillRect(this.left, this.y(value), this.right - this.left, 1);
      this.text(brief(value), this.left - 6, this.y(value), "right");
    }
  }

  // `mark` gives the row nearest to one that has a label, and that label.
  xAxis(mark) {
    const ticks = Math.max(Math.floor((this.right - this.left) / 190), 1);
    for (let tick = 0; tick < ticks; tick++) {
      const [row, label] = mark(this.first + (tick + 0.5) / ticks * (this.last - this.first));
      if (row < this.first || row > this.last) continue;
      this.text(label, this.x(row), this.bottom + 12, "center");
      this.pen.fillRect(this.x(row), this.bottom, 1, 4);
    }
  }

  bands(spans, colour, top = this.top, height = this.bottom - this.top) {
    this.clipped((pen) => {
      pen.fillStyle = colour;
      for (const [start, end] of spans) pen.fillRect(this.x(start - 0.5), top, Math.max(this.x(end + 1) - this.x(start), 2), height);
    });
  }

  ribbon(rows, low, high, colour) {
    this.clipped((pen) => {
      pen.fillStyle = colour;
      pen.beginPath();
      rows.forEach((row, index) => pen.lineTo(this.x(row), this.y(high[index]) - 1));
      for (let index = rows.length - 1; index >= 0; index--) pen.lineTo(this.x(rows[index]), this.y(low[index]) + 1);
      pen.fill();
    });
  }

  // Points that share a pixel column are drawn as their range, which is quick and keeps every peak.
  line(rows, values, colour, dash = []) {
    this.clipped((pen) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1.2, lineJoin: "round" });
      pen.setLineDash(dash);
      pen.beginPath();
      for (let index = 0; index < rows.length;) {
        const x = this.x(rows[index]);
        let low = Infinity, high = -Infinity;
        for (; index < rows.length && this.x(rows[index]) < x + 1; index++) if (Number.isFinite(values[index])) {
          low = Math.min(low, values[index]);
          high = Math.max(high, values[index]);
        }
        if (low <= high) for (const value of [low, high]) pen.lineTo(x, this.y(value));
      }
      pen.stroke();
    });
  }

  // Each pixel column takes the largest of the matrix columns under it. Column c covers the rows from c * step.
  shades(matrix, colour) {
    const levels = bytes(matrix.bytes), width = Math.max(Math.round(this.right - this.left), 1), step = matrix.step || 1;
    const image = new ImageData(width, matrix.height);
    for (let x = 0; x < width; x++) {
      const [from, to] = [x, x + 0.999].map((at) => Math.min(Math.floor(this.row(this.left + at) / step), matrix.width - 1));
      for (let y = 0; y < matrix.height; y++) {
        const level = Math.max(...levels.subarray(y * matrix.width + from, y * matrix.width + to + 1));
        image.data.set([...colour(level / 255), 255], 4 * (y * width + x));
      }
    }
    const source = element("canvas", { width, height: matrix.height });
    source.getContext("2d").putImageData(image, 0, 0);
    this.pen.imageSmoothingEnabled = false;
    this.pen.drawImage(source, this.left, this.top, width, this.bottom - this.top);
  }

  rowLabels(names) {
    const height = (this.bottom - this.top) / names.length, every = Math.ceil(11 / height), most = Math.floor(this.left / 6.2);
    names.forEach((name, index) => {
      const label = name.length > most ? `…${name.slice(1 - most)}` : name;
      if (index % every === 0) this.text(label, this.left - 6, this.top + (index + 0.5) * height, "right");
    });
  }
}

const towards = (dark) => (level) => dark.map((part) => 250 + (part - 250) * level);
const [reds, blues] = [towards([165, 20, 20]), towards([18, 70, 140])];
const blueToRed = (level) => (level < 0.5 ? blues(1 - 2 * level) : reds(2 * level - 1));
