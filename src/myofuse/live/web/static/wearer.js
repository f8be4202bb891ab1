// The controls of the simulated wearer.

import { byId, offer, reflect, say, titleOf } from "./dom.js";

export function wearerView(send) {
  const form = byId("wearer");
  form.oninput = ({ target }) => send("wearer", { [target.name]: target.type === "checkbox" ? target.checked : target.value });

  return (wearer) => {
    form.hidden = !wearer;
    if (!wearer) return;
    const choices = [["", "Everything in turn"], ...wearer.choices.map((name) => [name, name]), ["rejected", "Free, untaught movement"]];
    offer(form.elements.gesture, choices);
    for (const name of ["gesture", "effort", "turn_deg", "stalled"]) reflect(form.elements[name], wearer[name]);
    say(byId("effort-shown"), `${Math.round(100 * wearer.effort)} %`);
    say(byId("turned"), `${wearer.turn_deg}°`);
    say(byId("doing"), wearer.doing ? `Now making: ${titleOf(wearer.doing)}` : "");
  };
}
