// Painting one plane of the volumes that viewer.py packed. Arrays have axes x, y, z, with z fastest.
"use strict";

const digits = (value, count) => String(Number(value.toPrecision(count))).replace("-", "−");

function colourOf(layer, value) {
  const [low, high] = layer.window;
  const share = Math.min(1, Math.max(0, (value - low) / (high - low || 1)));
  const first = 3 * Math.round(255 * share);
  return layer.colours.slice(first, first + 3);
}

function canvasOf(width, height) {
  return Object.assign(document.createElement("canvas"), { width, height });
}

function paintScale(canvas, layer) {
  const bar = new ImageData(256, 1);
  for (let n = 0; n < 256; n++) bar.data.set([...layer.colours.slice(3 * n, 3 * n + 3), 255], 4 * n);
  canvas.getContext("2d").putImageData(bar, 0, 0);
  return canvas;
}

// Fills `canvas` with the plane through the cursor, in square-edged voxels, and draws the outlines.
function paintPlane(canvas, viewer, { across, up }) {
  const [columns, rows] = [viewer.shape[across], viewer.shape[up]];
  const voxelAt = (column, row) => viewer.cursor.with(across, column).with(up, rows - 1 - row);
  const picture = new ImageData(columns, rows);
  for (let pixel = 0; pixel < columns * rows; pixel++) {
    const voxel = voxelAt(pixel % columns, Math.floor(pixel / columns));
    picture.data.set([...viewer.colourAt(voxel), 255], 4 * pixel);
  }
  const small = canvasOf(columns, rows);
  small.getContext("2d").putImageData(picture, 0, 0);
  const context = canvas.getContext("2d");
  context.imageSmoothingEnabled = false;
  context.drawImage(small, 0, 0, canvas.width, canvas.height);

  const [width, height] = [canvas.width / columns, canvas.height / rows];
  for (const { kindAt, colour, weight } of viewer.outlines()) {
    const at = (column, row) =>
      column < 0 || row < 0 || column >= columns || row >= rows ? 0 : kindAt(voxelAt(column, row));
    context.beginPath();
    for (let row = 0; row <= rows; row++) {
      for (let column = 0; column <= columns; column++) {
        const [x, y, own] = [column * width, row * height, at(column, row)];
        if (own !== at(column - 1, row)) context.rect(x, y, 0, height);
        if (own !== at(column, row - 1)) context.rect(x, y, width, 0);
      }
    }
    Object.assign(context, { strokeStyle: colour, lineWidth: (weight * Math.max(canvas.width, canvas.height)) / 700 });
    context.stroke();
  }
  return canvas;
}

// Gives the three views with their captions and the colour bar, large enough for print.
function largePicture(viewer) {
  const [total, gap, top, font] = [2400, 24, 70, 44];
  const room = total - gap * (viewer.views.length + 1);
  const widths = viewer.views.reduce((sum, view) => sum + view.width, 0);
  const scale = Math.min(room / widths, ...viewer.views.map((view) => total / view.height));
  const tallest = Math.round(scale * Math.max(...viewer.views.map((view) => view.height)));
  const sheet = canvasOf(total, top + tallest + 170);
  const context = sheet.getContext("2d");
  const write = (text, x, y, textAlign, fillStyle = "#000") =>
    Object.assign(context, { textAlign, fillStyle, font: `${font}px sans-serif` }).fillText(text, x, y);
  context.fillStyle = "#fff";
  context.fillRect(0, 0, sheet.width, sheet.height);
  let left = (total - scale * widths - gap * (viewer.views.length - 1)) / 2;
  for (const view of viewer.views) {
    const panel = paintPlane(canvasOf(scale * view.width, scale * view.height), viewer, view);
    const y = top + tallest - panel.height;
    context.drawImage(panel, Math.round(left), y);
    write(view.caption.textContent, left + panel.width / 2, y - 18, "center");
    write(view.ends[0], left + 12, y + font, "left", "#fff");
    write(view.ends[1], left + panel.width - 12, y + font, "right", "#fff");
    left += panel.width + gap;
  }
  const { title, unit, window: [low, high] } = viewer.layer;
  const barTop = top + tallest + 36;
  context.drawImage(paintScale(canvasOf(256, 1), viewer.layer), total / 4, barTop, total / 2, font);
  write(digits(low, 3), total / 4 - 16, barTop + font - 6, "right");
  write(digits(high, 3), (3 * total) / 4 + 16, barTop + font - 6, "left");
  write(unit ? `${title} (${unit})` : title, total / 2, barTop + 2.3 * font, "center");
  return sheet;
}
