export { default } from '../../item/[id]/page.js';

export const revalidate = 0;
