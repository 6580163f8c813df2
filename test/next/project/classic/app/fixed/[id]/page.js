export { default } from '../../item/[id]/page.js';

export const dynamicParams = false;
export const generateStaticParams = () => [{ id: 'built' }];
