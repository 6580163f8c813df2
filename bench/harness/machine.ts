import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, loadavg, totalmem, type } from 'node:os';
import { findProgram } from '../../test/support/programs.js';
import { figure } from './numbers.js';
import type { Options } from './options.js';
import { inMemoryFlags } from './race.js';
import type { Report } from './report.js';

const PACKAGES = [
  ...['cache-manager', 'cacheable', 'bentocache', 'async-cache-dedupe', 'rate-limiter-flexible'],
  ...[
    'layered-loader',
    'apicache',
    'express',
    'keyv',
    '@keyv/redis',
    '@redis/client',
    'ioredis',
    'lru-cache',
  ],
];

function versionIn(folder: string): string {
  const manifest = new URL(`../../${folder}/package.json`, import.meta.url);
  return JSON.parse(readFileSync(manifest, 'utf8')).version;
}

function redisVersion(): string {
  const program = findProgram('redis-server');
  const output = program ? execFileSync(program, ['--version'], { encoding: 'utf8' }) : '';
  return /v=(\S+)/.exec(output)?.[1] ?? 'not installed';
}

export function describeMachine(report: Report, options: Options): void {
  const flags = inMemoryFlags(options).join(' ') || "V8's defaults";
  const packages = PACKAGES.map((name) => `${name} ${versionIn(`node_modules/${name}`)}`);
  report.heading('Machine');
  report.text(
    `${cpus()[0]?.model.trim()}, ${availableParallelism()} cores,`,
    `${figure(totalmem() / 2 ** 30)} GiB, ${type()} ${arch()}.`,
    `Load average at the start: ${figure(loadavg()[0] ?? 0)}.`,
    `Node ${process.versions.node}. Redis ${redisVersion()}, on loopback.`,
    `For memory hits and the limiter in memory, every contender runs with ${flags}.`,
  );
  report.text(`tierkeep ${versionIn('.')}, ${packages.join(', ')}.`);
}
