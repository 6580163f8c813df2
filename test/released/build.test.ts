import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { buildReleased, extractReleased, RELEASES } from './build.js';
import { released, today } from './versions.js';

describe.each(RELEASES)('release %s', (release) => {
  it('builds once', async () => {
    const { ino } = statSync(await buildReleased(release));
    expect(statSync(await buildReleased(release)).ino).toBe(ino);
  });

  it('is a separate copy, all of whose exports still exist', () => {
    expect(released[release].createCache).not.toBe(today.createCache);
    expect(Object.keys(today)).toEqual(expect.arrayContaining(Object.keys(released[release])));
  });

  it('says what to do when the history lacks the commit', () => {
    const folder = temporaryFolder('shallow');
    onTestFinished(() => removeFolder(folder));
    execFileSync('git', ['init', '--quiet', folder]);
    expect(() => extractReleased(release, folder, folder)).toThrow(
      new RegExp(`${release}.*git fetch --unshallow`),
    );
  });
});

it('builds each release from its own source', () => {
  const sources = RELEASES.map((release) => String(released[release].redisStore));
  expect(new Set(sources).size).toBe(RELEASES.length);
});
