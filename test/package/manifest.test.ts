import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import lock from '../../package-lock.json' with { type: 'json' };
import { entryPoints } from '../../scripts/entry-points.js';

const subpaths = Object.keys(manifest.exports)
  .filter((subpath) => subpath !== '.' && subpath !== './package.json')
  .map((subpath) => subpath.slice('./'.length));

it('has a source file for every entry point', () => {
  expect(Object.keys(entryPoints)).toEqual(['index', ...subpaths]);
});

it('gives every subpath types under node10 resolution, which ignores "exports"', () => {
  const expected = Object.fromEntries(subpaths.map((name) => [name, [`./dist/${name}.d.cts`]]));
  expect(manifest.typesVersions['*']).toEqual(expected);
});

it('makes every peer optional', () => {
  const peers = Object.keys(manifest.peerDependencies);
  expect(peers.filter((peer) => !manifest.peerDependenciesMeta[peer]?.optional)).toEqual([]);
});

it('ties the lock file to no registry', () => {
  expect(Object.keys(lock.packages).filter((name) => lock.packages[name].resolved)).toEqual([]);
});
