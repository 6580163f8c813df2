import { readFileSync } from 'node:fs';

const manual = readFileSync(new URL('../../../docs/redis.md', import.meta.url), 'utf8');

/** The ACL rules that the manual gives for the namespace `shop`, and those of the rows named. */
export function documentedRights(...rows: string[]): string[] {
  const basic = manual.split('>password')[1].split('```')[0];
  const more = rows.map((row) => manual.split(`\n| ${row}`).at(-1).split('`')[1]);
  return [basic, ...more].join(' ').replaceAll('\\|', '|').trim().split(/\s+/);
}
