"use strict";
// What the other scripts share. Names come from users' files, so they only ever become text nodes, never markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const SIDES = ["left", "right"];
const GREYS = { truth: "#11151c", input: "#8590a3", upsampled: "#5c6678", pan: "#3d4554" };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const colourOf = (layer) => layer.colour ?? GREYS[layer.role];
const withRole = (panel, role) => panel.layers.find((layer) => layer.role === role);
const short = (value) => String(+value.toPrecision(3));

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function labelled(layer) {
  return [element("i", { className: "swatch", style: `color: ${colourOf(layer)}` }), layer.name];
}

// The greatest of 1, 2, 5, 10, 20 and so on that is no more than the value.
function roundBelow(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return +(decade * ([5, 2].find((factor) => factor * decade <= value) ?? 1)).toPrecision(1);
}
