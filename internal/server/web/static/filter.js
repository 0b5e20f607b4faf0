// This module reads the filters. A filter is a search box, and a check box that keeps only problems.

import { byId } from "./dom.js";

// fold removes case and accents.
export const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();

// filtered returns the items that pass the filter in the element with this id. Every word of the search must
// occur in one of the item's texts.
export function filtered(id, items, textsOf, isProblem) {
  const words = fold(byId(id).querySelector("[type=search]").value).split(/\s+/).filter(Boolean);
  const onlyProblems = byId(id).querySelector("[type=checkbox]").checked;
  const matches = (item) => {
    const text = fold(textsOf(item).flat().join(" "));
    return words.every((word) => text.includes(word));
  };
  return items.filter((item) => (!onlyProblems || isProblem(item)) && (!words.length || matches(item)));
}
