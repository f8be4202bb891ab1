// Step 4: what the decoder says, and following.

import { COLOURS, byId, decimal, disc, element, line, offer, onSubmit, percent, render, say, surface } from "./dom.js";
import { drawHand, hasFingers } from "./hand.js";

export function useView(send) {
  const wearer = byId("wearer");
  onSubmit(byId("choice"), (choice) => send("use", choice));
  byId("snapshot").onclick = () => send("snapshot");
  byId("follow").onclick = (event) => {
    send("follow", { on: event.target.checked });
    event.preventDefault(); // the box shows what the decoder does, which the next frames tell
  };
  wearer.oninput = () => {
    say(byId("turned"), `${wearer.elements.turn_deg.value}°`);
    send("wearer", Object.fromEntries(new FormData(wearer)));
  };

  return (frame) => {
    const { decoder, decision, latency_ms } = frame;
    offer(byId("choice").elements.checkpoint, frame.checkpoints.map((name) => [name, name]), decoder?.name);
    say(byId("decoder-name"), decoder ? `In use: ${decoder.name}` : "None is in use. Fit one in step 3, or load a checkpoint.");
    wearer.hidden = !frame.wearer;
    offer(wearer.elements.gesture, [["", "Everything in turn"], ...(frame.wearer ?? []).map((name) => [name, name])]);
    say(byId("latency"), latency_ms ? `From sample to decision: ${decimal(latency_ms[0], 1)} ms median, ${decimal(latency_ms[1], 1)} ms at the 99th percentile` : "");
    say(byId("command"), decision?.reason ? `hold: ${decision.reason}` : (decision?.command ?? ""));
    byId("command").classList.toggle("hold", Boolean(decision?.reason));
    drawOutputs(decoder, decision);
    drawFollowing(frame);
  };
}

function drawOutputs(decoder, decision) {
  const [names, classifies] = [decoder?.outputs ?? [], Boolean(decoder?.has_classes)];
  const values = names.map((name) => Object.entries(decision?.probabilities ?? decision?.targets ?? {}).find(([key]) => key === name)?.[1] ?? null);
  const shares = values.map((value, index) => (value === null ? 0 : (value - decoder.lowest[index]) / decoder.ranges[index]));
  const rows = names.map((name, index) => [name, shares[index], classifies ? percent(values[index]) : decimal(values[index], 1)]);
  if (classifies) rows.push(["strength", decision?.strength ?? 0, decimal(decision?.strength ?? 0), "strength"]);
  const bars = byId("bars");
  render(bars, [names, classifies], () =>
    rows.flatMap(([name, , , className]) => [element("span", {}, className ? element("b", {}, name) : name), element("progress", { className, ariaLabel: name }), element("span")]),
  );
  rows.forEach(([, share, text], index) => {
    bars.children[3 * index + 1].value = Math.max(0, share);
    say(bars.children[3 * index + 2], text);
  });
  byId("hand").hidden = classifies || !hasFingers(names);
  // In a hold the hand stays as it is, as a prosthesis would.
  if (!byId("hand").hidden && decision?.targets) {
    const { pen, width, height } = surface(byId("hand"));
    drawHand(pen, [width / 2, height], names, shares);
  }
}

function drawFollowing({ decoder, follows, belief, electrodes }) {
  Object.assign(byId("follow"), { checked: follows && Boolean(decoder), disabled: !decoder || Boolean(decoder.cannot_follow) });
  byId("snapshot").disabled = !belief;
  byId("band").hidden = (belief?.turn_deg ?? null) === null;
  if (!byId("band").hidden) drawBand(belief, electrodes);
  say(byId("belief"), belief ? described(belief) : decoder?.cannot_follow ? `This decoder cannot follow: ${decoder.cannot_follow}.` : "");
}

function described({ turn_deg, shift, mirrored, video_shift_px, settled, bad_channels }) {
  const facts = [];
  if (turn_deg !== null) facts.push(`The band has turned by ${Math.round(turn_deg)}°${mirrored ? ", and is mirrored" : ""}.`);
  else if (shift) facts.push(`The electrodes have shifted by ${decimal(shift[0], 1)} along and ${decimal(shift[1], 1)} across.`);
  if (video_shift_px) facts.push(`The image has moved ${video_shift_px[0]} pixels down and ${video_shift_px[1]} right.`);
  facts.push(...Object.entries(bad_channels).map(([name, cause]) => `${name} is left out (${cause}).`));
  return [...facts, settled ? "Settled." : "Not settled yet: go through the movements."].join(" ");
}

function drawBand({ turn_deg, settled, bad_channels }, electrodes) {
  const { pen, width, height } = surface(byId("band"));
  const at = (degrees, radius) => [width / 2 + radius * Math.sin((degrees * Math.PI) / 180), height / 2 - radius * Math.cos((degrees * Math.PI) / 180)];
  const radius = height / 2 - 12;
  line(pen, Array.from({ length: 61 }, (_, index) => at(6 * index, radius)), COLOURS.line, 8);
  line(pen, [at(0, 0), at(0, radius - 16)], COLOURS.line, 3);
  line(pen, [at(0, 0), at(turn_deg, radius - 16)], settled ? COLOURS.green : COLOURS.faint, 4);
  electrodes.forEach((name, index) => {
    disc(pen, at((360 * index) / electrodes.length, radius), 8, Object.hasOwn(bad_channels, name) ? COLOURS.orange : COLOURS.blue);
  });
}
