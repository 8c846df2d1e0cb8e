// Compiles each project with the app's own TypeScript. Of the declaration files, it checks only those of the bus.
const ts = require('typescript');

const isOurs = ({ fileName }) => !/node_modules\/(?!socle-eventbus\/)/.test(fileName);
const parsed = new Map();

for (const project of process.argv.slice(2)) {
  const { config } = ts.readConfigFile(project, ts.sys.readFile);
  const { options, fileNames, errors } = ts.parseJsonConfigFileContent(config, ts.sys, process.cwd());
  const disk = ts.createCompilerHost(options);
  const program = ts.createProgram(fileNames, options, {
    ...disk,
    jsDocParsingMode: ts.JSDocParsingMode.ParseForTypeErrors,
    getSourceFile(path, settings) {
      if (!parsed.has(path)) parsed.set(path, disk.getSourceFile(path, settings));
      return parsed.get(path);
    },
  });
  const files = program.getSourceFiles().filter(isOurs);
  const problems = [
    ...errors,
    ...program.getOptionsDiagnostics(),
    ...files.flatMap((file) => [
      ...program.getSyntacticDiagnostics(file),
      ...program.getSemanticDiagnostics(file),
    ]),
    // File by file, because to emit a whole program is to check every library in it.
    ...fileNames.flatMap((name) => program.emit(program.getSourceFile(name)).diagnostics),
  ];
  process.stderr.write(ts.formatDiagnostics(problems, disk));
  if (problems.length > 0) process.exitCode = 1;
}
