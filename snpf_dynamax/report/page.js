"use strict";

async function main() {
  const { timeline, events } = JSON.parse(byId("data").textContent);
  if (events.length) await showEvents(events);
  if (timeline) await (await Timeline.of(timeline)).show();
  document.body.dataset.ready = "true";
}

main();
