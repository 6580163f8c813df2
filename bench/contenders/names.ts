// A contender is named `library` or `library/set-up`.

/** Ours, a library that does the same job, or the bare parts with no such library on top. */
export type Role = 'subject' | 'peer' | 'bare';

export function libraryOf(name: string): string {
  return name.split('/')[0] ?? name;
}

export function roleOf(name: string): Role {
  const library = libraryOf(name);
  if (library === 'tierkeep') return 'subject';
  return library === 'bare' ? 'bare' : 'peer';
}

/** Each peer as its README shows it, and with every setting that makes it faster. */
export const CACHE_PEERS = [
  'cache-manager/readme',
  'cache-manager/fastest',
  'cacheable/readme',
  'cacheable/fastest',
  'bentocache/readme',
  'bentocache/fastest',
] as const;
