"use strict";
// States are pushed rather than polled for, so that even a tab in the background gets the last.
const SILENCE_MS = 10000;
const events = new EventSource("events");
const lost = document.getElementById("lost");
let silence;

function loseContact() {
  lost.hidden = false;
}

function hear() {
  lost.hidden = true;
  clearTimeout(silence);
  silence = setTimeout(loseContact, SILENCE_MS);
}

function show(event) {
  hear();
  // The coordinator has escaped every name in it.
  document.querySelector("main").innerHTML = JSON.parse(event.data);
  document.title = `${document.getElementById("state").textContent} · Hushsum`;
}

events.addEventListener("state", show);
events.addEventListener("same", hear);
events.addEventListener("error", loseContact);
events.addEventListener("last", (event) => {
  show(event);
  events.close();
  clearTimeout(silence);
  document.getElementById("ended").hidden = false;
});
