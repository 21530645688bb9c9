document.querySelector('#app')!.textContent = 'JobReactor';
