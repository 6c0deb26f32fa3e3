
// The table of a list, of modes or of a tensor. A click on a heading sorts by it, and another turns the order round.

let sorting = null; // {title, column, sign}

function showTable(table) {
  if (!table || !changed("table", [table, sorting])) return;
  const section = byId("table"), rows = [...table.rows], remarks = rows.some((row) => row.remark);
  const order = sorting?.title === table.title ? sorting : null;
  section.querySelector("h2").textContent = table.title;
  legend("table", [["", "", table.about]]);
  if (order) {
    rows.sort(({values: {[order.column]: a}}, {values: {[order.column]: b}}) =>
      (a == null) - (b == null) || order.sign * (typeof a === "string" ? a.localeCompare(b, [], {numeric: true}) : a - b));
  }
  const kind = (column) => (column < table.words ? "word" : column < table.headings.length ? "" : "word remark");
  const head = element("thead"), body = element("tbody");
  head.insertRow().append(...[...table.headings, ...(remarks ? ["Remarks"] : [])].map((heading, column) => {
    const arrow = order?.column === column ? (order.sign > 0 ? " ▲" : " ▼") : "";
    return element("th", heading + arrow, {className: kind(column), onclick() {
      sorting = {title: table.title, column, sign: order?.column === column ? -order.sign : 1};
      showTable(run.table);
    }});
  }));
  for (const {texts, remark, failed, motion, surface} of rows) {
    const line = Object.assign(body.insertRow(), {className: failed ? "failed" : ""});
    line.append(...[...texts, ...(remarks ? [remark] : [])].map((text, column) => element("td", text, {className: kind(column)})));
    if (motion !== undefined) line.onclick = () => play(motion);
    if (surface !== undefined) line.onclick = () => chooseSurface(surface);
  }
  section.querySelector("table").replaceChildren(head, body);
}

