import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { buildReleased, extractReleased } from './build.js';
import { released, today } from './versions.js';

it('builds once', async () => {
  const { ino } = statSync(await buildReleased());
  expect(statSync(await buildReleased()).ino).toBe(ino);
});

it('is a separate copy, all of whose exports still exist', () => {
  expect(released.createCache).not.toBe(today.createCache);
  expect(Object.keys(today)).toEqual(expect.arrayContaining(Object.keys(released)));
});

it('says what to do when the history lacks the commit', () => {
  const folder = temporaryFolder('shallow');
  onTestFinished(() => removeFolder(folder));
  execFileSync('git', ['init', '--quiet', folder]);
  expect(() => extractReleased(folder, folder)).toThrow('git fetch --unshallow');
});
