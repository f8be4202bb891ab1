// Step 4: what the decoder says, how steady it is, following and teaching.

import { COLOURS, byId, decimal, disc, element, line, offer, onSubmit, percent, reflect, refused, render, say, surface, titleOf } from "./dom.js";
import { drawHand, hasFingers } from "./hand.js";
import { drawTimeline } from "./timeline.js";
import { wearerView } from "./wearer.js";

export function useView(send) {
  const drawWearer = wearerView(send);
  onSubmit(byId("choice"), (choice) => send("use", choice));
  byId("snapshot").onclick = () => send("snapshot");
  byId("follow").onclick = (event) => {
    send("follow", { on: event.target.checked });
    event.preventDefault(); // the box shows what the decoder does, which the next frames tell
  };
  byId("steadiness").oninput = ({ target }) => send("steady", { steadiness: target.value });
  byId("usual-rules").onclick = () => send("steady", { steadiness: null });

  return (frame) => {
    const { decoder, decision, latency_ms, checkpoints, unsuited } = frame;
    offer(byId("choice").elements.checkpoint, [...checkpoints.map((name) => [name, name]), ...refused(unsuited)], decoder?.name);
    say(byId("decoder-name"), inUse(frame));
    say(byId("latency"), latency_ms ? `From sample to decision: ${decimal(latency_ms[0], 1)} ms median, ${decimal(latency_ms[1], 1)} ms at the 99th percentile` : "");
    byId("timeline").hidden = !decoder?.has_classes;
    if (decoder?.has_classes) drawTimeline(byId("timeline"), frame.timeline, decoder, frame.follows);
    drawOutputs(decoder, decision);
    drawSteadiness(frame);
    drawFollowing(frame);
    drawTeaching(frame, send);
    drawWearer(frame.wearer);
  };
}

const amount = (value, unit, digits) => (value === null ? "–" : decimal(value, digits) + (/^deg(rees?)?$/.test(unit) ? "°" : ` ${unit}`).trimEnd());

function drawOutputs(decoder, decision) {
  const [names, classifies] = [decoder?.outputs ?? [], Boolean(decoder?.has_classes)];
  const values = names.map((name) => Object.entries(decision?.probabilities ?? decision?.targets ?? {}).find(([key]) => key === name)?.[1] ?? null);
  const shares = values.map((value, index) => (value === null ? 0 : (value - decoder.lowest[index]) / decoder.ranges[index]));
  const texts = values.map((value, index) => (classifies ? percent(value) : amount(value, decoder.unit, decoder.ranges[index] > 20 ? 0 : 2)));
  const furthest = shares.indexOf(Math.max(...shares));
  const headline = decision?.targets && decoder ? `${names[furthest]} ${texts[furthest]}` : decision?.command;
  say(byId("command"), decision?.reason ? `hold: ${decision.reason}` : (headline ?? ""));
  byId("command").classList.toggle("hold", Boolean(decision?.reason));
  const rows = names.map((name, index) => [classifies ? titleOf(name) : name, shares[index], texts[index]]);
  if (classifies) rows.push(["strength", decision?.strength ?? 0, decimal(decision?.strength ?? 0), "strength"]);
  const bars = byId("bars");
  render(bars, [names, classifies], () =>
    rows.flatMap(([name, , , className]) => [element("span", { title: name }, className ? element("b", {}, name) : name), element("progress", { className, ariaLabel: name }), element("span")]),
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

const RULES = {
  smooth: ({ time_s }) => `The output is smoothed over ${Math.round(1000 * time_s)} ms.`,
  latch: ({ enter, dwell_s }) => `A gesture begins once it is ${percent(enter)} sure${dwell_s ? ` for ${Math.round(1000 * dwell_s)} ms` : ""}, and until then is rejected.`,
  vote: ({ frames }) => `The most frequent of the last ${frames} gestures counts.`,
  reject: ({ below }) => `A gesture under ${percent(below)} is rejected.`,
};

export function rulesInWords(rules) {
  const inWords = (rule) => (Object.hasOwn(RULES, rule.name) ? RULES[rule.name](rule) : `The rule "${rule.name}" applies.`);
  return rules.map(inWords).join(" ") || "Each output goes out as it is.";
}

function inUse({ decoder, loading, checkpoints }) {
  if (loading) return `Loading ${loading} …`;
  if (!decoder) return "None is in use. Fit one in step 3, or load a checkpoint.";
  return `In use: ${decoder.name}${checkpoints.includes(decoder.name) ? "" : ", which is not in the list under that name"}`;
}

function drawSteadiness({ decoder, rules, steadiness, usual_steadiness }) {
  byId("steadying").hidden = !decoder;
  reflect(byId("steadiness"), steadiness ?? usual_steadiness ?? 0);
  say(byId("rules"), rulesInWords(rules));
  byId("usual-rules").hidden = steadiness === null;
}

function drawFollowing({ decoder, follows, belief, electrodes, steadiness }) {
  Object.assign(byId("follow"), { checked: follows && Boolean(decoder), disabled: !decoder || Boolean(decoder.cannot_follow) });
  byId("snapshot").disabled = !belief && steadiness === null;
  byId("band").hidden = !belief || belief.turn_deg === null || isOfOthers(belief);
  if (!byId("band").hidden) drawBand(belief, electrodes);
  const whyNot = decoder?.is_only_pretrained ? "This decoder must be adapted first." : `This decoder cannot follow: ${decoder?.cannot_follow}.`;
  say(byId("belief"), belief ? described(belief) : decoder?.cannot_follow ? whyNot : "");
}

// A decoder that has never met the wearer measures the turn from how other people wore the band, which is no movement.
const isOfOthers = ({ mirrored }) => mirrored !== null;

function described(belief) {
  const { turn_deg, shift, video_shift_px, settled, bad_channels, ask_for } = belief;
  const facts = [];
  if (isOfOthers(belief)) facts.push("It knows these gestures from other people, and is matching them with yours.");
  else if (turn_deg !== null) facts.push(`The band ${settled ? "has" : "may have"} turned by ${Math.round(turn_deg)}°.`);
  else if (shift) facts.push(`The electrodes have shifted by ${decimal(shift[0], 1)} along and ${decimal(shift[1], 1)} across.`);
  if (video_shift_px) facts.push(`The image has moved ${video_shift_px[0]} pixels down and ${video_shift_px[1]} right.`);
  facts.push(...Object.entries(bad_channels).map(([name, cause]) => `${name} is left out (${cause}).`));
  const remedy = ask_for?.length ? `the names may be wrong. Teach it ${ask_for.join(", and then ")}.` : "go through the movements.";
  const verdict = isOfOthers(belief) ? "Settled: no name that it has given is in doubt." : "Settled on how the sensors lie.";
  return [...facts, settled ? verdict : `Not settled yet: ${remedy}`].join(" ");
}

function drawTeaching({ decoder, follows, belief, timeline }, send) {
  byId("teaching").hidden = !decoder?.has_classes || Boolean(decoder.cannot_follow);
  if (byId("teaching").hidden) return;
  const [labels, asked] = [[...decoder.resting, ...decoder.commands], belief?.ask_for ?? []];
  render(byId("teach"), labels, () => labels.map((label) => element("button", { title: label, onclick: () => send("teach", { label }) }, label)));
  labels.forEach((label, index) => Object.assign(byId("teach").children[index], { disabled: !follows, className: asked.includes(label) ? "main" : "" }));
  const how = `Hold a gesture for ${timeline.taught_s} s, and click its name while you still hold it. A turn of the band undoes what was taught.`;
  say(byId("teach-help"), !follows ? "Switch following on to correct the decoder." : asked.length ? `${how} It asks for ${asked.join(" and ")}.` : how);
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
