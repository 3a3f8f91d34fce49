// Takes the place of MkDocs's script, whose worker cannot start in a page opened from disk.
// hooks.py writes the entries as a script, which may be loaded from anywhere.

function loadScript(name) {
  return new Promise((onload, onerror) => {
    const src = `${base_url}/search/${name}`;
    document.head.append(Object.assign(document.createElement("script"), { src, onload, onerror }));
  });
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function article(entry, words) {
  const link = element("a", entry.title);
  link.href = `${base_url}/${entry.location}`;
  const found = entry.text.toLowerCase().indexOf(words[0]);
  const start = found > 80 ? entry.text.lastIndexOf(" ", found - 80) + 1 : 0;
  const stop = entry.text.indexOf(" ", start + 240);
  const excerpt = (start ? "…" : "") + (stop < 0 ? entry.text.slice(start) : entry.text.slice(start, stop) + "…");
  return element("article", element("h3", link), element("p", excerpt));
}

async function startSearch(box, results) {
  await Promise.all([loadScript("lunr.js"), loadScript("entries.js")]);
  lunr.tokenizer.separator = /[^\p{L}\p{N}_]+/u;
  const index = lunr(function () {
    this.field("title", { boost: 10 });
    this.field("text");
    searchEntries.forEach((entry, id) => this.add({ ...entry, id }, { boost: entry.boost }));
  });
  function show() {
    // Words alone are searched for, since lunr would read the colon of `site:block` as syntax.
    const words = lunr.tokenizer(box.value).map(String);
    const hits = words.length ? index.query((query) => query.term(words)) : [];
    const found = hits.slice(0, 40).map((hit) => article(searchEntries[hit.ref], words));
    results.replaceChildren(...(found.length ? found : [results.dataset.noResultsText]));
  }
  box.value = new URLSearchParams(location.search).get("q") ?? "";
  box.addEventListener("input", show);
  show();
}

const searchBox = document.getElementById("mkdocs-search-query");
if (searchBox) startSearch(searchBox, document.getElementById("mkdocs-search-results"));
