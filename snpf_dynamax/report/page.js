"use strict";

const COLUMNS = 900; // drawn across the visible time, however long it is
const FIRST_SECONDS = 120;
const ARRAYS = { uint8: Uint8Array, uint32: Uint32Array, float32: Float32Array };
const BLUES = [[0, "#fff"], [0.5, "#6baed6"], [1, "#08306b"]];
const GREYS = [[0, "#fff"], [1, "#000"]];
const TRACKED = "#f16913", DECODED = "#08306b";
const CONFIG = { displaylogo: false, responsive: true, doubleClick: "autosize" };
const byId = (id) => document.getElementById(id);

async function unpack({ dtype, shape, deflated }) {
  const text = atob(deflated), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const values = new ARRAYS[dtype](await new Response(stream).arrayBuffer());
  const width = shape[1] ?? 1;
  return { values, length: shape[0], row: (i) => values.subarray(i * width, (i + 1) * width) };
}

function heatmap(x, y, z, colorscale, yaxis) {
  const look = { zmin: 0, zmax: 1, showscale: false, hoverinfo: "none" };
  return { type: "heatmap", x, y, z, colorscale, yaxis, ...look };
}

// Panels that share the x axis, from the top down, with these relative heights.
function stacked(axes, heights) {
  const total = heights.reduce((a, b) => a + b), layout = {};
  let top = 1;
  axes.forEach((axis, i) => {
    const bottom = Math.max(top - heights[i] / total, 0);
    const frame = { fixedrange: true, showgrid: false, zeroline: false, showline: true, automargin: true };
    layout[i ? `yaxis${i + 1}` : "yaxis"] = { domain: [bottom, top - 0.03], ...frame, ...axis };
    top = bottom;
  });
  return { ...layout, margin: { t: 30, r: 10, b: 45, l: 60 }, legend: { orientation: "h", y: 1.04 } };
}

class Timeline {
  static async of(data) {
    const timeline = Object.assign(new Timeline(), data), steps = (await unpack(data.steps)).values;
    let number = 0;
    timeline.time = Float64Array.from(steps, (step) => data.start + (number += step) * data.width);
    for (const name of ["raster", "posterior", "paths"]) {
      timeline[name] = { ...(await unpack(data[name].values)), stride: data[name].stride };
    }
    timeline.whole = [data.start - data.width, timeline.time.at(-1)];
    return timeline;
  }

  binAt(seconds) {
    let low = 0, high = this.time.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.time[middle] < seconds) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // Each column's middle, and the rows of a series that it covers. A gap has none.
  columns(series, [start, end]) {
    const count = Math.min(COLUMNS, Math.ceil((end - start) / this.width)), size = (end - start) / count;
    return Array.from({ length: count }, (_, i) => {
      const middle = start + (i + 0.5) * size, first = this.binAt(middle - size / 2), rows = [];
      const last = Math.max(this.binAt(middle + size / 2) - 1, first);
      if (Math.abs(this.time[first] - middle) <= size / 2 + this.width) {
        for (let row = Math.floor(first / series.stride); row * series.stride <= last; row++) {
          rows.push(series.row(row));
        }
      }
      return { middle, rows };
    });
  }

  rasterTrace(range) {
    const columns = this.columns(this.raster, range);
    const z = this.units.map((_, unit) => {
      const sums = columns.map(({ rows }) => rows.reduce((sum, row) => sum + row[unit], 0));
      const most = Math.max(...sums, 1);
      return sums.map((sum) => Math.sqrt(sum / most));
    });
    return heatmap(columns.map((column) => column.middle), this.units.map((_, i) => i), z, GREYS, "y");
  }

  posteriorTraces(range) {
    const columns = this.columns(this.posterior, range), across = this.axes[0].length;
    const images = this.axes.map((axis) => axis.map(() => []));
    columns.forEach(({ rows }, column) => {
      const sums = this.axes.map((axis) => new Float64Array(axis.length));
      for (const row of rows) {
        for (let cell = 0; cell < row.length; cell++) {
          if (!row[cell]) continue;
          sums[0][cell % across] += row[cell] ** 2;
          if (sums[1]) sums[1][Math.floor(cell / across)] += row[cell] ** 2;
        }
      }
      sums.forEach((sum, axis) => {
        const most = Math.max(...sum, 1);
        sum.forEach((value, i) => (images[axis][i][column] = Math.sqrt(value / most)));
      });
    });
    const middles = columns.map((column) => column.middle);
    return images.map((z, axis) => heatmap(middles, this.axes[axis], z, BLUES, `y${axis + 2}`));
  }

  pathTraces(range) {
    const columns = this.columns(this.paths, range), dim = this.axes.length;
    return Array.from({ length: 2 * dim }, (_, index) => {
      const values = columns.map(({ rows }) => rows[rows.length >> 1]?.[index] ?? NaN);
      const wraps = (value, i) => this.period && Math.abs(value - values[i - 1]) > this.period / 2;
      const [name, color] = index < dim ? ["estimate", DECODED] : ["tracked", TRACKED];
      return {
        x: columns.map((column) => column.middle),
        y: values.map((value, i) => (Number.isNaN(value) || wraps(value, i) ? null : value)),
        yaxis: `y${(index % dim) + 2}`, mode: "lines", line: { color, width: index < dim ? 0.8 : 1.4 },
        name, legendgroup: name, showlegend: index % dim === 0, hovertemplate: "%{x:.2f} s: %{y:.4g}",
      };
    });
  }

  cursor() {
    const x = this.time[byId("time").valueAsNumber * this.posterior.stride];
    return [{ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: "#2ca02c", width: 1.5 } }];
  }

  draw(range) {
    this.range = range = [Math.max(range[0], this.whole[0]), Math.min(range[1], this.whole[1])];
    if (!(range[0] < range[1])) return this.draw(this.whole);
    const every = Math.ceil(this.units.length / 12);
    const tickvals = this.units.map((_, i) => i).filter((i) => i % every === 0);
    const ticktext = tickvals.map((i) => this.units[i].slice(0, 24));
    const places = this.axes.map((axis, i) => ({ title: { text: this.labels[i] }, range: [axis[0], axis.at(-1)] }));
    const axes = [{ title: { text: "spikes, by unit" }, tickvals, ticktext }, ...places];
    const layout = {
      ...stacked(axes, axes.map(() => 1)), height: 230 * axes.length + 40, shapes: this.cursor(),
      xaxis: { title: { text: "time (s)" }, range: [...range], anchor: `y${axes.length}`, showgrid: false },
    };
    const traces = [this.rasterTrace(range), ...this.posteriorTraces(range), ...this.pathTraces(range)];
    return Plotly.react("timeline", traces, layout, CONFIG);
  }

  drawArena() {
    const frame = byId("time").valueAsNumber, bin = frame * this.posterior.stride, [x, y] = this.axes;
    const shades = Array.from(this.posterior.row(frame), (shade) => shade / 255);
    const place = this.paths.row(Math.floor(bin / this.paths.stride)).slice(this.axes.length);
    const marker = { color: TRACKED, size: 13, symbol: "cross" };
    const animal = { x: [place[0]], y: [y ? place[1] : 0], mode: "markers", marker, name: "tracked" };
    const layout = { height: 380, margin: { t: 30, r: 10, b: 45, l: 55 }, showlegend: true, legend: { orientation: "h", y: 1.1 } };
    layout.xaxis = { title: { text: this.labels[0] }, range: [x[0], x.at(-1)], constrain: "domain", showgrid: false, zeroline: false };
    let traces = [{ x, y: shades.map((shade) => shade ** 2), fill: "tozeroy", name: "posterior" }];
    layout.yaxis = { title: { text: "probability, over its peak" }, range: [-0.05, 1.05] };
    if (y) {
      const z = y.map((_, row) => shades.slice(row * x.length, (row + 1) * x.length));
      traces = [heatmap(x, y, z, BLUES, "y"), this.visited()];
      layout.yaxis = { ...layout.xaxis, title: { text: this.labels[1] }, range: [y[0], y.at(-1)], scaleanchor: "x" };
    }
    byId("moment").textContent = `${this.time[bin].toFixed(2)} s`;
    return Plotly.react("arena", [...traces, animal], layout, CONFIG);
  }

  visited() {
    const every = Math.ceil(this.paths.length / 1500), rows = [];
    for (let row = 0; row < this.paths.length; row += every) rows.push(this.paths.row(row));
    const look = { mode: "markers", marker: { size: 2, color: "rgba(0,0,0,0.15)" }, hoverinfo: "skip" };
    return { x: rows.map((row) => row[2]), y: rows.map((row) => row[3]), showlegend: false, ...look };
  }

  async moveCursor() {
    const [{ x0: now }] = this.cursor(), [start, end] = this.range, half = (end - start) / 2;
    await this.drawArena();
    if (now < start || now > end) {
      const middle = Math.min(Math.max(now, this.whole[0] + half), this.whole[1] - half);
      await this.draw([middle - half, middle + half]);
    } else await Plotly.relayout("timeline", { shapes: this.cursor() });
  }

  async show() {
    const slider = byId("time");
    byId("decoded").hidden = false;
    slider.max = this.posterior.length - 1;
    slider.value = Math.min(this.binAt(this.start + 10) / this.posterior.stride, slider.max / 2);
    await this.draw([this.whole[0], this.whole[0] + FIRST_SECONDS]);
    await this.drawArena();
    slider.addEventListener("input", () => this.moveCursor());
    byId("timeline").on("plotly_relayout", (change) => {
      if (change["xaxis.autorange"]) this.draw(this.whole);
      else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
        this.draw(byId("timeline").layout.xaxis.range);
      }
    });
    byId("timeline").on("plotly_click", ({ points }) => {
      slider.value = Math.round(this.binAt(points[0].x) / this.posterior.stride);
      this.moveCursor();
    });
  }
}

async function drawEvent(event) {
  const [posterior, modes, spikes] = await Promise.all([event.posterior, event.modes, event.spikes].map(unpack));
  const x = event.milliseconds, range = [event.heights[0], event.heights.at(-1)];
  const z = event.heights.slice(1).map((_, i) => x.map((_, bin) => (posterior.row(bin)[i] / 255) ** 2));
  const opacity = Array.from(spikes.row(2), (weight) => Math.min(Math.max(weight, 0.15), 1));
  const marker = { symbol: "line-ns-open", color: "#000", size: 8, opacity };
  const traces = [
    { x: Array.from(spikes.row(0)), y: Array.from(spikes.row(1)), mode: "markers", marker, showlegend: false },
    heatmap(x, event.heights, z, BLUES, "y2"),
    ...["stationary", "continuous", "fragmented"].map((name, i) => (
      { x, y: Array.from(modes.row(i), (value) => value / 255), name, mode: "lines", yaxis: "y3" }
    )),
  ];
  const place = () => ({ title: { text: event.label }, range });
  const axes = [place(), place(), { title: { text: "probability" }, range: [-0.05, 1.05] }];
  const xaxis = { title: { text: "milliseconds" }, anchor: "y3", showgrid: false, zeroline: false };
  byId("about").textContent = event.title;
  await Plotly.react("event", traces, { ...stacked(axes, [2, 2, 1.2]), xaxis, height: 600 }, CONFIG);
}

async function main() {
  const { timeline, events } = JSON.parse(byId("data").textContent);
  if (timeline) await (await Timeline.of(timeline)).show();
  if (events.length) {
    byId("replay").hidden = false;
    byId("which").max = events.length - 1;
    byId("which").addEventListener("input", () => drawEvent(events[byId("which").valueAsNumber]));
    await drawEvent(events[0]);
  }
  document.body.dataset.ready = "true";
}

main();
