import type { Contender, Setup, Setups } from './contender.js';

// On demand, so that a process holds no library but the one that it measures.
const LIBRARIES: Record<string, () => Promise<{ setups: Setups }>> = {
  tierkeep: () => import('./tierkeep.js'),
  'cache-manager': () => import('./cache-manager.js'),
  cacheable: () => import('./cacheable.js'),
  bentocache: () => import('./bentocache.js'),
  'layered-loader': () => import('./layered-loader.js'),
  bare: () => import('./bare.js'),
};

export async function openContender(setup: Setup): Promise<Contender> {
  const [library = '', name = 'default'] = setup.contender.split('/');
  const open = (await LIBRARIES[library]?.())?.setups[name];
  if (!open) throw new Error(`There is no contender ${setup.contender}.`);
  return open(setup);
}
