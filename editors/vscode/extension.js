const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = async () => {
  const command = vscode.workspace.getConfiguration("pompdsl").get("command");
  client = new LanguageClient("pompdsl", { command, args: ["lsp"] }, { documentSelector: [{ language: "pomp" }] });
  try {
    await client.start();
  } catch {
    vscode.window.showErrorMessage(`Cannot start "${command} lsp". Give its full path in the setting pompdsl.command.`);
  }
};

exports.deactivate = () => (client?.isRunning() ? client.stop() : undefined);
