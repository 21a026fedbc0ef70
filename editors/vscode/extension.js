const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

const stop = () => (client?.isRunning() ? client.dispose() : undefined);

async function start() {
  await stop();
  const command = vscode.workspace.getConfiguration("pompdsl").get("command");
  client = new LanguageClient("pompdsl", { command, args: ["lsp"] }, { documentSelector: [{ language: "pomp" }] });
  try {
    await client.start();
  } catch {
    const message = `Cannot start "${command} lsp". Give its full path in the setting pompdsl.command.`;
    vscode.window.showErrorMessage(message, "Open the setting").then((chosen) => {
      if (chosen) vscode.commands.executeCommand("workbench.action.openSettings", "pompdsl.command");
    });
  }
}

exports.activate = (context) => {
  let started = start();
  const restart = (change) => change.affectsConfiguration("pompdsl.command") && (started = started.then(start));
  context.subscriptions.push(vscode.workspace.onDidChangeConfiguration(restart));
  return started;
};

exports.deactivate = stop;
