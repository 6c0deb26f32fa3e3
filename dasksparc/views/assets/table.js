
// The tables of a list, of modes, of states and of atoms. A heading sorts by its column, and again turns the order round.
// Tab reaches the headings and the rows that do something; Enter chooses one, and the arrows move between rows.

const sortings = {}; // by section: {title, column, sign}

function actionOf({motion, surface, opens}) {
  if (motion !== undefined) return () => play(motion);
  if (surface !== undefined) return () => chooseSurface(surface);
  return opens === undefined ? null : () => openRow(opens).catch(lost);
}

function showTable(name, table) {
  if (!table || !changed(name, [table, sortings[name]])) return;
  const section = byId(name), rows = [...table.rows], focused = section.contains(document.activeElement) && document.activeElement.dataset.key;
  const order = sortings[name]?.title === table.title ? sortings[name] : null;
  section.querySelector("h2").textContent = table.title;
  section.classList.toggle("wide", table.headings.length > 4);
  legend(name, [["", "", table.about]]);
  if (order) {
    rows.sort(({values: {[order.column]: a}}, {values: {[order.column]: b}}) =>
      (a == null) - (b == null) || order.sign * (typeof a === "string" ? a.localeCompare(b, [], {numeric: true}) : a - b));
  }
  const kind = (column) => (column < table.words ? "word" : "");
  const head = element("thead"), body = element("tbody");
  head.insertRow().append(...table.headings.map((heading, column) => {
    const sign = order?.column === column ? order.sign : 0, cell = element("th", "", {className: kind(column), scope: "col"});
    const button = element("button", heading + ["", " ▲", " ▼"].at(sign));
    button.dataset.key = `column ${column}`;
    cell.setAttribute("aria-sort", ["none", "ascending", "descending"].at(sign));
    cell.append(button);
    cell.onclick = () => {
      sortings[name] = {title: table.title, column, sign: -sign || 1};
      showTable(name, run[name]);
    };
    return cell;
  }));
  for (const entry of rows) {
    const line = Object.assign(body.insertRow(), {className: entry.failed ? "failed" : ""}), action = actionOf(entry);
    line.append(...entry.texts.map((text, column) => element("td", text, {className: kind(column)})));
    if (action) {
      Object.assign(line, {tabIndex: 0, onclick: action, onkeydown: (event) => steer(event, action)});
      line.dataset.key = `row ${entry.texts[0]}`;
    }
    if (entry.remark) {
      const below = Object.assign(body.insertRow(), {className: `remark ${entry.failed ? "failed" : "warning"}`, onclick: action});
      Object.assign(below.insertCell(), {colSpan: table.headings.length}).append(element("p", entry.remark));
    }
  }
  section.querySelector("table").replaceChildren(head, body);
  if (focused) [...section.querySelectorAll("[data-key]")].find((each) => each.dataset.key === focused)?.focus();
}

function steer(event, action) {
  const lines = [...event.target.parentNode.querySelectorAll("[tabindex]")], step = {ArrowDown: 1, ArrowUp: -1}[event.key];
  if (step) lines[lines.indexOf(event.target) + step]?.focus();
  else if (event.key === "Enter" || event.key === " ") action();
  else return;
  event.preventDefault();
}
