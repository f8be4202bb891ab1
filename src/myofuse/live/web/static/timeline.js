// The recent commands, a lane for each.

import { COLOURS, surface } from "./dom.js";

const [LANE, NAMES, AXIS] = [20, 120, 18]; // pixels
const NO_SIGNAL = "no decision";

// The seconds that teaching would name are shaded.
export function drawTimeline(canvas, { span_s, runs, taught_s }, { commands, resting }, canTeach) {
  const lanes = [
    ...commands.map((name) => [name, COLOURS.blue, (command) => command === name]),
    ...resting.map((name) => [name, COLOURS.faint, (command) => command === name]),
    ["rejected", COLOURS.orange, (_, reason) => reason === "rejected"],
    [NO_SIGNAL, COLOURS.ink, (_, reason) => reason && reason !== "rejected"],
  ];
  canvas.style.height = `${LANE * lanes.length + AXIS}px`;
  const { pen, width, height } = surface(canvas);
  const across = (time_s) => width + (Math.max(time_s, -span_s) / span_s) * (width - NAMES);
  const bar = (start_s, end_s, top, thickness, colour) => {
    pen.fillStyle = colour;
    pen.fillRect(across(start_s), top, Math.max(1, across(end_s) - across(start_s)), thickness);
  };
  const write = (text, x, y) => {
    pen.fillStyle = COLOURS.ink;
    pen.fillText(text.length > 18 ? `${text.slice(0, 17)}…` : text, x, y, NAMES - 8);
  };
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "right", textBaseline: "middle" });
  if (canTeach) bar(-taught_s, 0, 0, height - AXIS, "#e0f4ee");
  const seen = [];
  lanes.forEach(([name, colour, holds], index) => {
    write(name, NAMES - 8, (index + 0.5) * LANE);
    bar(-span_s, 0, (index + 0.5) * LANE, 1, COLOURS.line);
    const own = runs.filter(([, , command, reason]) => holds(command, reason));
    for (const [start_s, end_s] of own) bar(start_s, end_s, index * LANE + 3, LANE - 6, colour);
    if (own.length) seen.push(name);
  });
  for (let ago_s = 0; ago_s < span_s; ago_s += 5) write(ago_s ? `${ago_s} s ago` : "now", across(-ago_s), height - AXIS / 2);
  canvas.ariaLabel = `The last ${span_s} s: ${seen.join(", ")}`;
}
