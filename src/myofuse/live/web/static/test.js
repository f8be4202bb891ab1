// Step 5: the target test.

import { COLOURS, byId, card, decimal, disc, element, headlines, line, note, notice, onSubmit, percent, render, reportLink, say, surface } from "./dom.js";
import { rulesInWords } from "./use.js";

const GESTURES = {
  ways: { right: "Right", left: "Left", up: "Up", down: "Down" },
  help: "Steer the cursor into each target and rest there. A harder contraction moves it faster. Without up and down, the targets lie on a line.",
};
const MOTION = { ways: { right: "Across", up: "Up" }, help: "The cursor shows where the joints are. Bring it into each target and keep it there." };

export function testView(send) {
  onSubmit(byId("testing"), (settings) => send("test", { settings }));
  byId("stop-test").onclick = () => send("stop");

  return (frame) => {
    const { decoder, decision, test, result, rules, follows, reports } = frame;
    const { ways, help } = decoder?.has_classes ? GESTURES : MOTION;
    say(byId("test-help"), decoder ? help : "There is no decoder yet. Fit one in step 3, or load one in step 4.");
    render(byId("controls"), decoder, () => (decoder ? Object.entries(ways).map((way) => control(way, decoder)) : []));
    byId("start-test").disabled = !decoder || Boolean(test);
    byId("stop-test").hidden = !test;
    byId("speed").hidden = !decoder?.has_classes;
    render(byId("test-result"), [result, decoder?.name, rules, follows, reports], () => result && scores(result, frame));
    say(byId("test-state"), test ? state(test, decision) : "");
    byId("field").parentElement.hidden = Boolean(result);
    drawField(test);
  };
}

function control([name, title], { commands, controls }) {
  const options = commands.map((output) => new Option(output, output, false, controls[name] === output));
  return element("label", {}, title, element("select", { name }, new Option("None", ""), options));
}

function state({ target, number, targets, elapsed_s, timeout_s }, decision) {
  const reason = decision?.reason;
  if (reason && reason !== "rejected") return `The test waits, since the decoder holds (${reason}).`;
  return target ? `Target ${number} of ${targets}: ${Math.ceil(timeout_s - elapsed_s)} s left` : `Get ready: ${Math.ceil(-elapsed_s)}`;
}

function scores({ decoder, following, decision, planned, tried, reached, cut_short, scores, simulated, report, problem }, now) {
  const figures = scores && [
    ["Throughput", decimal(scores.throughput_bits_s), "bits a second, over the targets reached"],
    tried < planned ? ["Reached", `${reached} of ${planned}`, `of which ${tried} were tried`] : ["Completion rate", percent(scores.completion_rate), `of ${planned} targets`],
    ["Path efficiency", percent(scores.path_efficiency), "of those reached"],
    ["Overshoots", decimal(scores.overshoots_per_target), "the mean for each target"],
  ];
  const isAsThen = following === now.follows && JSON.stringify(decision) === JSON.stringify(now.rules);
  const since = decoder !== now.decoder?.name ? "That decoder is no longer in use." : isAsThen ? "" : "These settings have changed since.";
  const about = `With following ${following ? "on" : "off"}. ${rulesInWords(decision)} ${since}`;
  const saved = now.reports.includes(report) ? element("div", { className: "row" }, reportLink(report), `Saved in ${report}`) : note(`Its folder, ${report}, has been renamed or deleted.`);
  return [
    card(element("h2", {}, `Test of ${decoder}`), note(about), report && saved),
    tried < planned && notice(`The test was cut short after ${tried} of ${planned} targets. ${cut_short}${tried ? "" : " Nothing was saved."}`),
    figures && headlines(figures, simulated),
    problem && notice(problem),
  ];
}

function drawField(test) {
  const { pen, width } = surface(byId("field"));
  const half = width / 2 - 10;
  const at = ([x, y]) => [width / 2 + x * half, width / 2 - y * half];
  line(pen, [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]].map(at), COLOURS.line, 2);
  if (test?.target) {
    const { centre, width: size, dwelt } = test.target;
    disc(pen, at(centre), (size * half) / 2, dwelt ? "#a5dccf" : "#f6c9a3");
    disc(pen, at(centre), (Math.min(1, dwelt) * size * half) / 2, COLOURS.green);
    line(pen, test.path.map(at), COLOURS.faint, 2);
  }
  disc(pen, at(test?.cursor ?? [0, 0]), 7, COLOURS.ink);
}
