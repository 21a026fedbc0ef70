// The grammar under VS Code's own tokenizer.
const assert = require("node:assert");
const fs = require("node:fs");
const path = require("node:path");
const { test } = require("node:test");
const oniguruma = require("vscode-oniguruma");
const textmate = require("vscode-textmate");

const root = path.join(__dirname, "..", "..");
const wasm = fs.readFileSync(require.resolve("vscode-oniguruma/release/onig.wasm"));
const grammar = new textmate.Registry({
  onigLib: oniguruma.loadWASM(wasm).then(() => oniguruma),
  loadGrammar: async () => JSON.parse(fs.readFileSync(path.join(root, "grammar", "pomp.tmLanguage.json"), "utf8")),
}).loadGrammar("source.pomp");

async function scopes(line) {
  const { tokens } = (await grammar).tokenizeLine(line, textmate.INITIAL);
  const pieces = tokens.map((token) => [line.slice(token.startIndex, token.endIndex), token.scopes[1]]);
  return pieces.filter(([text]) => text.trim());
}

test("a keyword is one only where the grammar expects it", async () => {
  const scopeOf = async (line, word) => (await scopes(line)).find(([text]) => text === word)[1];
  assert.match(await scopeOf("count C = S -> I", "count"), /^storage/);
  assert.match(await scopeOf("count ~ Poisson(1)", "count"), /^variable/);
  assert.match(await scopeOf("param β = 2 positive", "β"), /^variable/);
  assert.match(await scopeOf('data "x # y.csv" by t # why', '"x # y.csv"'), /^string/);
  assert.match(await scopeOf('data "x # y.csv" by t # why', "# why"), /^comment/);
});

test("units, scenarios and probes", async () => {
  const kinds = async (line) => (await scopes(line)).map(([, scope]) => scope.split(".")[0]).slice(0, 4).join(" ");
  assert.equal(await kinds("unit town"), "storage variable");
  assert.equal(await kinds('scenario "no school" from 4: Beta = 1'), "storage string keyword constant");
  assert.equal(await kinds("probe memory = acf(y, 1)"), "storage variable keyword support");
  assert.equal(await kinds("probe ~ Poisson(1)"), "variable keyword support punctuation");
});

test("every piece of every ready model has a scope", async () => {
  const folder = path.join(root, "models");
  for (const file of fs.readdirSync(folder).filter((name) => name.endsWith(".pomp"))) {
    for (const line of fs.readFileSync(path.join(folder, file), "utf8").split("\n")) {
      assert.deepEqual((await scopes(line)).filter(([, scope]) => !scope), [], `${file}: ${line}`);
    }
  }
});
