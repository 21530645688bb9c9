import { FatalError, job } from 'job-reactor';

export const greet = job('greet', ({ name }: { name: string }) => {
  if (name === '') throw new FatalError('nobody to greet');
  return `Hello, ${name}!`;
});
