import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import ts from 'typescript';
import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };

/** A folder of src may import from itself and from the folders above it. */
const LAYERS = [
  'support',
  'tier',
  'remote',
  'stores',
  'policy',
  'origin',
  'core',
  'rate-limit',
  'functions',
  'cache',
  'integrations',
  'index.ts',
];

/** What each file of src imports, types included. Paths are relative to src. */
const graph = new Map(
  readdirSync('src', { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => [file, importsOf(file)]),
);

function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(`src/${file}`, 'utf8'), true, true);
  const names = importedFiles.map(({ fileName }) => fileName);
  return {
    files: names
      .filter((name) => name.startsWith('.'))
      .map((name) => posix.join(posix.dirname(file), name).replace(/\.js$/, '.ts')),
    packages: names
      .filter((name) => !name.startsWith('.') && !name.startsWith('node:'))
      .map((name) => name.match(/^(@[^/]+\/)?[^/]+/)[0]),
  };
}

const layerOf = (file) => LAYERS.indexOf(file.split('/')[0]);

it('has a layer for every file', () => {
  expect([...graph.keys()].filter((file) => layerOf(file) < 0)).toEqual([]);
});

it('imports in one direction only', () => {
  const upward = [...graph].flatMap(([file, { files }]) =>
    files.filter((other) => layerOf(other) > layerOf(file)).map((other) => `${file} -> ${other}`),
  );
  expect(upward).toEqual([]);
});

it('has no import cycle', () => {
  const cycles = [];
  const finished = new Set();
  function visit(file, path) {
    if (path.includes(file)) {
      cycles.push([...path.slice(path.indexOf(file)), file].join(' -> '));
    } else if (!finished.has(file)) {
      for (const next of graph.get(file)?.files ?? []) visit(next, [...path, file]);
      finished.add(file);
    }
  }
  for (const file of graph.keys()) visit(file, []);
  expect(cycles).toEqual([]);
});

it('keeps remote stores, their clients and frameworks out of the root entry point', () => {
  const reached = new Set(['index.ts']);
  for (const file of reached) for (const next of graph.get(file).files) reached.add(next);

  const optional = /^(integrations|stores\/(redis|sqlite|memcached))\//;
  expect([...reached].filter((file) => optional.test(file))).toEqual([]);
  const packages = new Set([...reached].flatMap((file) => graph.get(file).packages));
  expect([...packages].sort()).toEqual(['hookified', 'keyv', 'lru-cache']);
});

it('declares exactly the packages that it imports', () => {
  const imported = new Set([...graph.values()].flatMap(({ packages }) => packages));
  const declared = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
  // Next calls its handlers, which need nothing from it.
  expect([...imported, 'next'].sort()).toEqual(declared.sort());
});
