import { resolve } from 'node:path';
import ts from 'typescript';
import { compilerOptions } from '../../scripts/compiler-options.js';
import { entryPoints } from '../../scripts/entry-points.js';

const declarationFileOf = (source: string) => resolve(source).replace(/\.ts$/, '.d.ts');

/** A program over the declarations of src, which hold no bodies and no comments. */
function compileDeclarations() {
  const sources = Object.values(entryPoints);
  const options = {
    ...compilerOptions('tsconfig.json'),
    noEmit: false,
    declaration: true,
    emitDeclarationOnly: true,
    removeComments: true,
  };
  const emitted = new Map<string, string>();
  ts.createProgram(sources, options).emit(undefined, (name, text) => {
    emitted.set(resolve(name), text);
  });

  const host = ts.createCompilerHost(options);
  host.readFile = (name) => emitted.get(name) ?? ts.sys.readFile(name);
  // Hiding the sources makes imports resolve to their declarations.
  host.fileExists = (name) =>
    emitted.has(name) || (!emitted.has(declarationFileOf(name)) && ts.sys.fileExists(name));
  const program = ts.createProgram(sources.map(declarationFileOf), options, host);
  return { program, isOurs: (node: ts.Node) => emitted.has(node.getSourceFile().fileName) };
}

/**
 * For each entry point, as text: the names that it exports, their declarations, and those of the
 * types that they refer to. What the root entry point shows is not repeated under the others.
 */
export function publicTypes(): Map<string, string> {
  const { program, isOurs } = compileDeclarations();
  const checker = program.getTypeChecker();
  const original = (symbol: ts.Symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  function statementsOf(symbol: ts.Symbol): ts.Node[] {
    return (original(symbol).declarations ?? [])
      .map((node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node))
      .filter((node) => node.parent && ts.isSourceFile(node.parent) && isOurs(node));
  }

  function reachableFrom(symbols: ts.Symbol[]): Set<ts.Node> {
    const statements = new Set(symbols.flatMap(statementsOf));
    function visit(node: ts.Node): void {
      const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
      if (symbol) for (const statement of statementsOf(symbol)) statements.add(statement);
      node.forEachChild(visit);
    }
    for (const statement of statements) visit(statement);
    return statements;
  }

  const texts = new Map<string, string>();
  let inRoot = new Set<ts.Node>();
  for (const [name, source] of Object.entries(entryPoints)) {
    const file = program.getSourceFile(declarationFileOf(source));
    const module = file && checker.getSymbolAtLocation(file);
    if (!module) throw new Error(`${source} gave no declarations. Run "npm run types".`);
    const exported = checker.getExportsOfModule(module).sort((a, b) => (a.name < b.name ? -1 : 1));
    const statements = reachableFrom(exported);
    const declarations = [...statements]
      .filter((statement) => !inRoot.has(statement))
      .map((statement) => statement.getText().replace(/^(export )?(declare )?/, ''));
    const names = exported.map((symbol) => `    ${symbol.name},\n`).join('');
    texts.set(name, `${[`export {\n${names}};`, ...declarations].join('\n\n')}\n`);
    if (name === 'index') inRoot = statements;
  }
  return texts;
}
