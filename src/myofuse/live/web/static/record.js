// Step 2: the plan, the prompts, and the table of repetitions.

import { COLOURS, byId, disc, element, line, note, offer, onSubmit, render, say, surface, table, titleOf } from "./dom.js";
import { drawHand, hasFingers } from "./hand.js";
import { drawScopes } from "./signals.js";

const USUAL = {
  gestures: { names: ["rest", "flexion", "extension", "fist", "open_hand"].join("\n"), hold_s: 3 },
  trace: { names: ["index", "middle", "ring", "little"].join("\n"), hold_s: 7 },
};
const CURVES = [COLOURS.green, COLOURS.blue];

// What was typed is kept for each task, also through a reload.
function keepTyped(form) {
  const typed = JSON.parse(sessionStorage.getItem("plan")) ?? { shared: { kind: "gestures" }, ...USUAL };
  const show = () => {
    for (const [name, value] of Object.entries({ ...typed.shared, ...typed[typed.shared.kind] })) form.elements[name].value = value;
    const isTrace = typed.shared.kind === "trace";
    say(byId("names-title"), isTrace ? "Joints" : "Gestures");
    [byId("range").hidden, byId("free").hidden] = [!isTrace, isTrace];
  };
  form.oninput = ({ target: { name, value } }) => {
    typed[name in USUAL.trace ? typed.shared.kind : "shared"][name] = value;
    sessionStorage.setItem("plan", JSON.stringify(typed));
    if (name === "kind") show();
  };
  show();
}

export function recordView(send) {
  const form = byId("plan");
  keepTyped(form);
  onSubmit(form, (plan) => send("record", { plan: { ...plan, names: plan.names.split("\n").filter((name) => name.trim()) } }));
  onSubmit(byId("earlier"), (choice) => send("open", choice));
  byId("pause").onclick = () => send("stop");
  byId("resume").onclick = () => send("resume");

  return ({ session, sessions, signals }) => {
    const [cue, complete] = [session?.cue, session?.done.flat().every(Boolean)];
    byId("earlier").hidden = !sessions.length;
    offer(byId("earlier").elements.session, sessions.map((name) => [name, name]), session?.name);
    form.querySelector("button").disabled = Boolean(cue);
    byId("pause").hidden = !cue;
    byId("resume").hidden = !session || cue || complete || session.lost;
    byId("to-fit").hidden = !complete || cue;
    showPrompt(cue ? promptOf(cue, session.plan) : standstill(session, complete));
    byId("trace").hidden = !cue?.curves;
    if (cue?.curves) drawTrace(cue, session.plan);
    byId("takes").hidden = !session || session.lost;
    if (session) drawTakes(session, send);
    drawScopes(byId("record-scope"), signals.slice(0, 1), 100);
  };
}

export const stopPrompting = () => showPrompt({ lead: "", text: "Stop" });

function showPrompt({ lead, text, share = 0, going = false }) {
  say(byId("prompt-lead"), lead);
  say(byId("prompt-text"), text);
  byId("prompt-time").value = share;
  byId("prompt").classList.toggle("go", going);
}

function promptOf({ phase, label, repetition, elapsed_s, length_s }, plan) {
  if (phase === "countdown") {
    const text = `${titleOf(label)} in ${Math.max(1, Math.ceil(-elapsed_s))}`;
    return { lead: `Stay relaxed until the cue. Round ${repetition} of ${plan.repetitions}:`, text, share: -elapsed_s / (plan.countdown_s || 1) };
  }
  if (phase !== "go") return { lead: "Let go", text: "Relax" };
  const lead = plan.kind === "trace" ? "Follow the dots" : label === "rejected" ? "Move your arm and hand in any way but the gestures" : "Hold it";
  return { lead, text: titleOf(label), share: elapsed_s / length_s, going: true };
}

function standstill(session, complete) {
  if (!session) return { lead: "Each movement is prompted here, after a countdown.", text: "Ready" };
  if (session.lost) return { lead: session.lost, text: "Stopped" };
  if (complete) return { lead: "Every repetition is saved.", text: "Done" };
  const left = session.done.flat().filter((isDone) => !isDone).length;
  return { lead: `${session.problem} Still to record: ${left}.`.trim(), text: "Paused" };
}

// Joints that move alike share a curve.
function drawTrace({ curves, bends, elapsed_s, length_s }, { names }) {
  const { pen, width, height } = surface(byId("trace"));
  const handWidth = hasFingers(names) ? height : 0;
  const place = (share, bend) => [14 + share * (width - handWidth - 28), height - 14 - bend * (height - 46)];
  const moving = names.map((_, index) => index).filter((index) => curves[index]);
  const alike = [...new Set(moving.map((index) => `${curves[index]}`))].map((key) => moving.filter((index) => `${curves[index]}` === key));
  pen.font = "600 13px system-ui, sans-serif";
  alike.forEach((joints, number) => {
    const [curve, colour] = [curves[joints[0]], CURVES[number % CURVES.length]];
    line(pen, curve.map((bend, index) => place(index / (curve.length - 1), bend)), `${colour}66`, 4);
    disc(pen, place(Math.min(1, Math.max(0, elapsed_s / length_s)), bends[joints[0]]), 11, colour);
    const room = (width - handWidth - 28) / alike.length;
    pen.fillText(joints.map((index) => names[index]).join(", "), 14 + number * room, 13, room - 8);
  });
  if (handWidth) drawHand(pen, [width - handWidth / 2, height], names, bends);
}

function drawTakes({ name, plan, done, cue, command }, send) {
  render(byId("takes"), [name, done, command, cue?.label, cue?.repetition], () => {
    const cell = (label) => (isDone, index) => {
      const repetition = index + 1;
      const className = cue?.label === label && cue.repetition === repetition ? "now" : isDone ? "done" : "";
      const onclick = () => send("redo", { label, repetition });
      const text = isDone ? "redo" : "record";
      return element("td", {}, element("button", { className, onclick, disabled: Boolean(cue), ariaLabel: `${text} ${titleOf(label)} ${repetition}` }, text));
    };
    return [
      element("h2", {}, name),
      table(done[0].map((_, index) => `${index + 1}`), plan.labels.map((label, row) => [titleOf(label), ...done[row].map(cell(label))])),
      command && note(["From a terminal: ", element("code", {}, command)]),
    ];
  });
}
